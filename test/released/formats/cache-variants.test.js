import { once } from 'node:events';
import { createServer } from 'node:http';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { DIRECTIONS, HOUR_MS } from './builds.js';
import { useFleet } from './redis.js';

const fleet = useFleet();

let served = 0;
const origin = createServer((request, response) => {
  response.setHeader('vary', 'x-tenant-id');
  response.end(`${request.headers['x-tenant-id']} ${++served}`);
});

beforeAll(() => once(origin.listen(0, '127.0.0.1'), 'listening'));
afterAll(() => origin.close().closeAllConnections());

/** A build's caching fetch on the shared Redis. `store` resolves once the response is written. */
function clientOf(build, place) {
  const url = `http://127.0.0.1:${origin.address().port}/`;
  let onPut;
  const policy = build.cache({
    ttlMs: HOUR_MS,
    key: build.httpCacheKey,
    provider: build.redisCache(place),
    onPut: () => onPut?.(),
  });
  const fetch = build.resilientFetch({ policy });
  const get = async (tenant) => (await fetch(url, { headers: { 'x-tenant-id': tenant } })).text();
  const store = async (tenant) => {
    const [text] = await Promise.all([get(tenant), new Promise((resolve) => (onPut = resolve))]);
    return text;
  };
  return { get, store, invalidate: () => policy.invalidate(`GET ${url}`) };
}

describe.each(DIRECTIONS)('a directory of variants, %s', (_direction, writer, reader) => {
  const clients = () => [clientOf(writer, fleet.first), clientOf(reader, fleet.second)];

  it('gives each caller the response that was stored for it', async () => {
    const [writing, reading] = clients();
    const stored = [await writing.store('a'), await writing.store('b')];
    expect([await reading.get('a'), await reading.get('b')]).toEqual(stored);
  });

  it('takes a variant of the other build, and keeps its own', async () => {
    const [writing, reading] = clients();
    const stored = [await writing.store('a'), await reading.store('b')];
    expect([await writing.get('a'), await writing.get('b')]).toEqual(stored);
  });

  it('can be invalidated', async () => {
    const [writing, reading] = clients();
    const stored = await writing.store('a');
    // The store also renews the directory, which could undo a deletion made at the same moment. This
    // read follows that write on the same connection.
    expect(await writing.get('a')).toBe(stored);
    await reading.invalidate();
    expect(await writing.get('a')).not.toBe(stored);
  });
});
