import { readFileSync } from 'node:fs';
import { cache, httpCacheKey, resilientFetch } from 'lorikeet';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';

// This sample is in users' stores. A new format adds a file; this one is never changed.
const samples = JSON.parse(
  readFileSync(new URL('../fixtures/cache-variants-v2.json', import.meta.url), 'utf8'),
);

// One function for all tests: another global fetch would be another sender.
const server = async () => new Response('from the server');

beforeEach(() => {
  vi.useFakeTimers({ now: Date.UTC(2026, 0, 1) + 59_999 });
  vi.stubGlobal('fetch', server);
});
afterEach(() => vi.useRealTimers());

function open(init) {
  const provider = new Map(Object.entries(samples));
  const api = resilientFetch({ policy: cache({ ttlMs: 1, key: httpCacheKey, provider }) });
  return api('http://127.0.0.1:1/plan', init);
}

test.each([
  [{ 'x-tenant-id': 'a' }, 'plan of a'],
  [{ 'x-tenant-id': 'b' }, 'plan of b'],
  [{}, 'plan of nobody'],
  [{ 'x-tenant-id': 'c' }, 'from the server'],
])('a stored directory serves %o with "%s"', async (headers, text) => {
  expect(await (await open({ headers })).text()).toBe(text);
});

test('a stored response without a body opens without one', async () => {
  expect((await open({ method: 'HEAD' })).body).toBeNull();
});
