import {
  llmFetch,
  policiesIn,
  RateLimitRejectedError,
  requestOf,
  resilientFetch,
  standardHttpPolicy,
} from 'lorikeet';
import { inspect } from 'node:util';
import { describe, expect, it, vi } from 'vitest';
import { record } from '../support/calls.js';
import { serve } from '../support/server.js';
import { errorOf, reply, serveInTurn } from './support.js';

const spent = reply(429, { 'retry-after': '600' });
const IMPATIENT = { adaptiveRateLimit: { maxWaitMs: 1_000 } };
const post = (body, init = {}) => ({ method: 'POST', body, ...init });
const chat = (model) => JSON.stringify({ messages: [{ content: 'Hello' }], model });
const bytes = (text) => new TextEncoder().encode(text);
const inPath = (path) => (url, model) => [url + path.replace('MODEL', model), post(chat('same'))];

function form(model) {
  const body = new FormData();
  body.set('file', new Blob(['sound']));
  body.set('model', model);
  return body;
}

/** What happens to `small` and to `big` after `big` has been told to wait ten minutes. */
async function afterBigIsSpent(fetch, requestFor) {
  const { url, requests } = await serveInTurn(spent, 200);
  const ask = (model) =>
    fetch(...requestFor(url, model)).then(
      ({ status }) => status,
      (error) => (error instanceof RateLimitRejectedError ? 'held' : error),
    );
  return { results: [await ask('big'), await ask('small'), await ask('big')], requests };
}

const asText = (url, model) => [url, post(chat(model))];

describe('a spent model holds back no other', () => {
  it.each([
    ['a string', asText],
    ['bytes', (url, model) => [url, post(Buffer.from(`\n ${chat(model)}`))]],
    ['an ArrayBuffer', (url, model) => [url, post(bytes(chat(model)).buffer)]],
    ['a Blob', (url, model) => [url, post(new Blob([chat(model)]))]],
    ['a Request', (url, model) => [new Request(url, post(chat(model)))]],
    ['init beside a Request', (url, model) => [new Request(url, post('{}')), post(chat(model))]],
    ['a form', (url, model) => [url, post(form(model))]],
    ["Azure AI's body", (url, model) => asText(`${url}/models/chat/completions`, model)],
    ["Vertex's body", (url, model) => asText(`${url}/endpoints/openapi/chat/completions`, model)],
    ["Gemini's path", inPath('/v1beta/models/MODEL:generateContent')],
    ["Vertex's path", inPath('/v1/projects/p/locations/l/publishers/g/models/MODEL@1:rawPredict')],
    ["Azure's path", inPath('/openai/deployments/MODEL/chat/completions?api-version=1')],
    ["Bedrock's path", inPath('/model/arn:aws:bedrock:r:1:profile/MODEL-v1:0/converse-stream')],
    ["Hugging Face's path", (url, model) => [`${url}/models/owner/${model}`, post('{}')]],
  ])('when it is named in %s', async (_name, requestFor) => {
    const { results, requests } = await afterBigIsSpent(llmFetch(IMPATIENT), requestFor);
    expect(results).toEqual([429, 200, 'held']);
    expect(requests[1].url + requests[1].body).toContain('small');
  });

  it('whatever a prompt or a nested object says of models', async () => {
    let count = 0;
    const decoy = () => ({ model: `other ${count++}`, content: `","model":"other ${count++}"` });
    const { results } = await afterBigIsSpent(llmFetch(IMPATIENT), (url, model) => [
      url,
      post(JSON.stringify({ messages: [decoy()], model, metadata: decoy() })),
    ]);
    expect(results).toEqual([429, 200, 'held']);
  });

  it('under a standard policy that is given to llmFetch, but not to resilientFetch', async () => {
    const resultsOf = async (make) =>
      (await afterBigIsSpent(make({ policy: standardHttpPolicy(IMPATIENT) }), asText)).results;
    expect(await resultsOf(llmFetch)).toEqual([429, 200, 'held']);
    expect(await resultsOf(resilientFetch)).toEqual([429, 'held', 'held']);
  });

  it('within each key', async () => {
    const key = (context) => requestOf(context).headers.get('x-project');
    const fetch = llmFetch({ adaptiveRateLimit: { key, maxWaitMs: 1_000 } });
    const inProject = (project) => (url, model) => [
      url,
      post(chat(model), { headers: { 'x-project': project } }),
    ];
    let origin;
    const { results } = await afterBigIsSpent(fetch, (url, model) =>
      inProject('a')((origin = url), model),
    );
    expect(results).toEqual([429, 200, 'held']);
    expect((await fetch(...inProject('b')(origin, 'big'))).status).toBe(200);
  });
});

it("a model's streaming and plain paths share its limit", async () => {
  const { url } = await serveInTurn(spent, 200);
  const fetch = llmFetch(IMPATIENT);
  await fetch(`${url}/models/big:generateContent`, post('{}'));
  const error = await errorOf(fetch(`${url}/models/big:streamGenerateContent`, post('{}')));
  expect(error).toBeInstanceOf(RateLimitRejectedError);
});

it.each([
  ['a string', asText],
  ['a Request', (url, model) => [new Request(url, post(chat(model)))]],
])('%s is parsed once, however often it is sent', async (_name, requestFor) => {
  const { url, requests } = await serveInTurn(503, 503, 200);
  const parse = vi.spyOn(JSON, 'parse');
  await llmFetch({ retry: { delayMs: 0 } })(...requestFor(url, 'big'));
  expect(parse.mock.calls.filter(([text]) => text === chat('big'))).toHaveLength(1);
  expect(requests.map(({ body }) => `${body}`)).toEqual(Array(3).fill(chat('big')));
});

it.each(['', 'null', '{"model":', '{"model":{"name":"a"}}', '[{"model":"a"}]'])(
  'the body %j names no model, and is sent as it is',
  async (body) => {
    const { url, requests } = await serveInTurn(200);
    const fetch = llmFetch();
    await fetch(url, post(body));
    expect(`${requests[0].body}`).toBe(body);
    expect(policiesIn(fetch, 'adaptiveRateLimit').map(({ key }) => key)).toEqual([url]);
  },
);

it('a Request whose body is over maxBufferBytes is sent whole', async () => {
  const { url, requests } = await serveInTurn(200);
  await llmFetch({ maxBufferBytes: 8 })(new Request(url, post(chat('big'))));
  expect(`${requests[0].body}`).toBe(chat('big'));
});

it('a Request is sent before its streamed body has ended', async () => {
  const { url, server, requests } = await serve(reply(200));
  const body = new ReadableStream({
    start(controller) {
      controller.enqueue(bytes('{"model":'));
      server.on('request', () => {
        controller.enqueue(bytes('"big"}'));
        controller.close();
      });
    },
  });
  await llmFetch()(new Request(url, post(body, { duplex: 'half' })));
  expect(`${requests[0].body}`).toBe('{"model":"big"}');
});

it('models are bounded in number and length, and nothing of a request is shown', async () => {
  const fetch = llmFetch({ fetch: async () => new Response(null, { status: 429 }), retry: false });
  const events = record(fetch.policy);
  for (let i = 0; i < 1_100; i++) {
    await fetch('https://api.test/', post(chat(`${'s3cret'.repeat(100)} ${i}`)));
  }
  const keys = policiesIn(fetch, 'adaptiveRateLimit').map(({ key }) => key);
  expect(keys).toHaveLength(1_000);
  expect(inspect([keys, events[0]], { depth: 8 })).not.toMatch(/s3cret|Hello/);
});
