// What every transport shares is in transports/retry-warning.ts.
import axios from 'axios';
import {
  cache,
  circuitBreaker,
  definePolicy,
  failover,
  fallback,
  handle,
  handleAll,
  handleResult,
  handleTransient,
  handleTransientHttp,
  hedge,
  httpCacheKey,
  llmFetch,
  noOp,
  partition,
  PolicyRegistry,
  requestOf,
  resilientFetch,
  retry,
  standardHttpPolicy,
  timeout,
  waitAndRetry,
  wrap,
} from 'lorikeet';
import { resilientAxios } from 'lorikeet/axios';
import { describe, expect, it, vi } from 'vitest';
import { watchWarnings } from './support.js';

const URL = 'https://api.test/';
const transient = handleTransient();
const spare = () => fallback({ action: () => new Response('spare'), handle: transient });

/** A fetch that takes these steps in turn, and repeats the last. A step is a status or an error. */
function fetchInTurn(...steps) {
  const fetch = vi.fn(async () => {
    const step = steps[fetch.mock.calls.length - 1] ?? steps.at(-1);
    if (step instanceof Error) throw step;
    return new Response('', typeof step === 'number' ? { status: step } : step);
  });
  return fetch;
}

async function warningsOf(policy, steps = [503], init = undefined) {
  const warnings = watchWarnings();
  await resilientFetch({ policy, fetch: fetchInTurn(...steps) })(URL, init);
  return warnings;
}

function refTo(policy) {
  const registry = new PolicyRegistry();
  registry.set('api', policy);
  return registry.ref('api');
}

it('names the client, the status and the retry, and gives the fix', async () => {
  expect(await warningsOf(waitAndRetry({ name: 'orders' }))).toEqual([
    'lorikeet: resilientFetch did not retry a 503 response, because the policy "orders" has no ' +
      'handle option and so retries only thrown errors. Write waitAndRetry({ handle: ' +
      'handleTransientHttp() }). Any handle silences this warning.',
  ]);
});

describe('warns', () => {
  it.each([408, 429, 500, 502, 504, 529])('of a %i', async (status) => {
    expect(await warningsOf(retry(), [status])).toEqual([expect.stringContaining(`a ${status} `)]);
  });

  it.each(
    Object.entries({
      'nested wraps': () => wrap(timeout(60_000), wrap(noOp(), retry())),
      'a partition': () => partition({ key: () => 'a', create: () => retry() }),
      'a ref': () => refTo(retry()),
      'a ref to a wrap': () => wrap(noOp(), refTo(wrap(retry(), noOp()))),
      'a policy function': () => () => retry(),
      "a failover's target": () => failover({ targets: ['a', 'b'], create: () => retry() }),
      'a cache': () => wrap(cache({ ttlMs: 1, key: httpCacheKey }), retry()),
      'a fallback that replaces the response': () =>
        wrap(spare(), retry(), circuitBreaker({ handle: transient })),
      'a wrap with a retry for one error': () =>
        wrap(retry({ handle: handle(RangeError) }), retry()),
      'a wrap with a standard policy that has no retry': () =>
        wrap(retry(), standardHttpPolicy({ retry: false })),
    }),
  )('of a retry in %s', async (_name, make) => {
    expect(await warningsOf(make())).toHaveLength(1);
  });

  it('after an error that was retried', async () => {
    expect(await warningsOf(retry(), [new TypeError('fetch failed'), 503])).toHaveLength(1);
  });

  it('of a POST that the server refused', async () => {
    expect(await warningsOf(retry(), [429], { method: 'POST', body: 'a' })).toHaveLength(1);
  });

  it('under llmFetch', async () => {
    const warnings = watchWarnings();
    const api = llmFetch({ policy: retry(), fetch: fetchInTurn(503) });
    expect((await api(URL, { method: 'POST', body: '{}' })).status).toBe(503);
    expect(warnings).toEqual([expect.stringContaining('llmFetch did not retry a 503')]);
  });

  it.each(
    Object.entries({
      partition: (pick) => partition({ key: (context) => requestOf(context).method, create: pick }),
      function: (pick) => (request) => pick(request.method),
    }),
  )('only of the policy that a %s picked for the call', async (_name, route) => {
    const warnings = watchWarnings();
    const policy = route((method) => (method === 'GET' ? retry() : noOp()));
    const api = resilientFetch({ policy, fetch: fetchInTurn(200, 503) });
    await api(URL);
    await api(URL, { method: 'DELETE' });
    expect(warnings).toEqual([]);
    await api(URL);
    expect(warnings).toHaveLength(1);
  });
});

describe('is silent', () => {
  it.each([200, 404, 501, { status: 503, headers: { 'x-should-retry': 'false' } }])(
    'about %o',
    async (response) => {
      expect(await warningsOf(retry(), [response])).toEqual([]);
    },
  );

  it.each(
    Object.entries({
      'no retry': () => timeout(60_000),
      'no retries': () => retry(0),
      handleAll: () => retry({ handle: handleAll }),
      'a handle for another status': () =>
        retry({ handle: handleResult(({ status }) => status === 429) }),
      'a standard policy inside': () =>
        wrap(retry(), standardHttpPolicy({ retry: { delayMs: 0 } })),
      'a retry outside that handles it': () =>
        wrap(retry({ handle: handleTransientHttp() }), retry()),
      'a fallback inside that replaces it': () => wrap(retry(), spare()),
      'a custom policy inside that throws for it': () =>
        wrap(
          spare(),
          fallback({ action: () => new Response('') }),
          retry(),
          definePolicy({ kind: 'strict', run: (next) => next().then(() => Promise.reject(0)) }),
        ),
      "a custom policy of the kind 'retry'": () =>
        definePolicy({ kind: 'retry', settings: { retries: 3 }, run: (next) => next() }),
    }),
  )('with %s', async (_name, make) => {
    expect(await warningsOf(make())).toEqual([]);
  });

  it.each(
    Object.entries({
      hedge: () => hedge({ delayMs: Infinity, handle: transient }),
      failover: () => failover({ targets: ['a', 'b'], handle: transient }),
    }),
  )('when a %s has sent the request again with success', async (_name, make) => {
    expect(await warningsOf(wrap(retry(), make()), [503, 200])).toEqual([]);
    expect(await warningsOf(wrap(make(), retry()), [503, 200])).toEqual([]);
  });

  it.each([{ method: 'POST' }, { resilience: { canRepeat: false } }])(
    'about a request that no handle would repeat: %o',
    async (init) => {
      expect(await warningsOf(retry(), [500], init)).toEqual([]);
    },
  );

  it("when axios's adapter throws for the status, which is retried", async () => {
    const warnings = watchWarnings();
    const adapter = vi.fn(async (config) => {
      const response = { status: 503, headers: {}, config };
      throw new axios.AxiosError('failed', 'ERR_BAD_RESPONSE', config, {}, response);
    });
    const api = axios.create({ adapter });
    resilientAxios(api, { policy: retry(1) });
    await expect(api.get(URL)).rejects.toMatchObject({ code: 'ERR_BAD_RESPONSE' });
    expect([adapter.mock.calls.length, warnings]).toEqual([2, []]);
  });
});
