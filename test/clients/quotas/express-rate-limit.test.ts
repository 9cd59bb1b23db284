import { once } from 'node:events';
import express from 'express';
import { rateLimit } from 'express-rate-limit';
import { describe, expect, it, onTestFinished } from 'vitest';
import { clientWith } from './batch.js';

/** Serves each path prefix under a limiter with these options. */
async function serveLimited(optionsByPrefix) {
  const app = express();
  for (const [prefix, options] of Object.entries(optionsByPrefix)) {
    app.use(prefix, rateLimit({ legacyHeaders: false, standardHeaders: false, ...options }));
  }
  app.use((_request, response) => response.end());
  const server = app.listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => {
    server.closeAllConnections();
    server.close();
  });
  return `http://127.0.0.1:${server.address().port}`;
}

// The time limit is longer than the standard policy's 30 s, which ends every call.
describe('20 a second', { timeout: 45_000 }, () => {
  it.each([
    ['draft-6 headers', { standardHeaders: 'draft-6' }, 4],
    ['draft-7 headers', { standardHeaders: 'draft-7' }, 4],
    ['draft-8 headers', { standardHeaders: 'draft-8' }, 4],
    ['legacy headers', { legacyHeaders: true }, 4],
    ['no headers', {}, 30],
  ])('with %s, 80 calls all succeed', async (_name, mode, mostRefused) => {
    const url = await serveLimited({ '/': { limit: 20, windowMs: 1_000, ...mode } });
    const client = clientWith();
    expect(await client.batch(80, (i) => `${url}/items/${i}`)).toEqual({ 200: 80 });
    expect(client.refused).toBeLessThanOrEqual(mostRefused);
  });
});

it("a route's spent draft-8 policy holds back no other route", async () => {
  const hourly = { windowMs: 3_600_000, standardHeaders: 'draft-8' };
  const url = await serveLimited({
    '/login': { limit: 3, ...hourly },
    '/items': { limit: 1_000, ...hourly },
  });
  const client = clientWith();
  expect(await client.batch(10, () => `${url}/login`)).toMatchObject({ 200: 3 });
  expect(await client.batch(20, (i) => `${url}/items/${i}`)).toEqual({ 200: 20 });
  expect(await client.batch(5, () => `${url}/login`)).toEqual({ LORIKEET_RATE_LIMITED: 5 });
});
