import { createAnthropic } from '@ai-sdk/anthropic';
import { createOpenAI } from '@ai-sdk/openai';
import Anthropic from '@anthropic-ai/sdk';
import { GoogleGenAI } from '@google/genai';
import { request as octokit } from '@octokit/request';
import { generateText } from 'ai';
import { llmFetch, resilientFetch, standardHttpPolicy } from 'lorikeet';
import OpenAI, { AzureOpenAI, toFile } from 'openai';
import { expect, it } from 'vitest';
import { errorOf, reply, serveInTurn } from '../../http/support.js';
import { record, typesOf } from '../../support/calls.js';

const JSON_TYPE = { 'content-type': 'application/json' };
const messages = [{ role: 'user', content: 'Which "model": "big" is this?' }];
const settings = (baseURL, fetch) => ({ baseURL, apiKey: 'dummy', fetch, maxRetries: 0 });
const vercel = (model) => generateText({ model, messages, maxOutputTokens: 9, maxRetries: 0 });
const google = (url, fetch, model, options = {}) =>
  new GoogleGenAI({
    apiKey: 'dummy',
    httpOptions: { baseUrl: url, fetch },
    ...options,
  }).models.generateContent({ model, contents: 'Hello' });

it.each([
  [
    'openai',
    (url, fetch, model) =>
      new OpenAI(settings(url, fetch)).chat.completions.create({ model, messages }),
  ],
  [
    'openai with a file',
    async (url, fetch, model) => {
      const file = await toFile(Buffer.from('sound'), 'a.wav');
      return new OpenAI(settings(url, fetch)).audio.transcriptions.create({ model, file });
    },
  ],
  [
    'openai for Azure',
    (url, fetch, deployment) =>
      new AzureOpenAI({
        ...settings(`${url}/openai`, fetch),
        apiVersion: '1',
        deployment,
      }).chat.completions.create({ model: 'same', messages }),
  ],
  [
    '@anthropic-ai/sdk',
    (url, fetch, model) =>
      new Anthropic(settings(url, fetch)).messages.create({ model, messages, max_tokens: 9 }),
  ],
  ['ai with OpenAI', (url, fetch, model) => vercel(createOpenAI(settings(url, fetch))(model))],
  [
    'ai with Anthropic',
    (url, fetch, model) => vercel(createAnthropic(settings(url, fetch))(model)),
  ],
  ['@google/genai', google],
  [
    '@google/genai for Vertex',
    (url, fetch, model) => google(url, fetch, model, { vertexai: true }),
  ],
])('through %s, a spent model holds back no other', async (_name, ask) => {
  const { url, requests } = await serveInTurn(
    reply(429, { ...JSON_TYPE, 'retry-after': '600' }, '{}'),
  );
  const fetch = llmFetch({ adaptiveRateLimit: { maxWaitMs: 1_000 } });
  const events = record(fetch.policy);
  for (const model of ['big', 'small', 'big']) await errorOf(ask(url, fetch, model));
  expect(requests.map((seen) => `${seen.url}${seen.body}`.includes('small'))).toEqual([
    false,
    true,
  ]);
  expect(typesOf(events).filter((type) => type === 'rejected')).toHaveLength(1);
});

it('through Octokit, a spent search holds back no other request', async () => {
  const quota = (resource, remaining) => ({
    ...JSON_TYPE,
    'x-ratelimit-resource': resource,
    'x-ratelimit-remaining': remaining,
    'x-ratelimit-reset': Math.ceil(Date.now() / 1000) + 3_000,
  });
  const { url, requests } = await serveInTurn(
    reply(200, quota('search', 0), '{}'),
    reply(200, quota('core', 4_990), '{}'),
  );
  const fetch = resilientFetch({ policy: standardHttpPolicy({ adaptiveRateLimit: true }) });
  const ask = octokit.defaults({
    baseUrl: `${url}/api/v3`,
    headers: { authorization: 'token dummy' },
    request: { fetch },
  });
  await ask('GET /search/issues', { q: 'a' });
  expect((await ask('GET /repos/a/b')).status).toBe(200);
  expect((await errorOf(ask('GET /search/users', { q: 'a' }))).cause.code).toBe(
    'LORIKEET_RATE_LIMITED',
  );
  expect(requests).toHaveLength(2);
});
