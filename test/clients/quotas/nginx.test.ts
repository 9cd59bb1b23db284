import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { record, typesOf } from '../../support/calls.js';
import { serve } from '../../support/server.js';
import { startNginx } from '../support/nginx.js';
import { clientWith } from './batch.js';

/** Longer than the standard policy's 30 s, which ends every call. */
const TIME_LIMIT = { timeout: 45_000 };

const limitReq = (rate, options, status = 'limit_req_status 429;') =>
  startNginx({
    http: `limit_req_zone $server_port zone=all:1m rate=${rate}r/s;`,
    location: `limit_req zone=all ${options}; ${status} empty_gif;`,
  });

describe('limit_req', TIME_LIMIT, () => {
  it.each([
    ['no burst', '', 60],
    ['a burst that is served at once', 'burst=20 nodelay', 60],
    ['a burst that is delayed', 'burst=20', 100],
  ])('at 100 a second with %s, 200 calls all succeed', async (_name, options, mostRefused) => {
    const url = await limitReq(100, options);
    const client = clientWith();
    expect(await client.batch(200, (i) => `${url}/items/${i}`)).toEqual({ 200: 200 });
    expect(client.refused).toBeLessThanOrEqual(mostRefused);
  });

  describe('with its default status, 503', () => {
    it('teaches the limit nothing', async () => {
      const url = await limitReq(1, '', '');
      const client = clientWith({ adaptiveRateLimit: true, retry: false });
      const events = record(client.policy);
      expect(Object.keys(await client.batch(10, () => url))).toEqual(['200', '503']);
      expect(typesOf(events)).not.toContain('pause');
    });

    // The recipe in docs/server-quotas.md.
    it('is kept to when read calls it a refusal', async () => {
      const url = await limitReq(20, 'burst=5 nodelay', '');
      const isLimited = (response) => response.status === 503;
      const client = clientWith({
        adaptiveRateLimit: {
          read: (outcome) =>
            !outcome.threw && isLimited(outcome.value) ? { refused: true } : undefined,
        },
      });
      const events = record(client.policy);
      expect(await client.batch(60, () => url)).toEqual({ 200: 60 });
      expect(typesOf(events)).toContain('pause');
      expect(client.refused).toBeLessThanOrEqual(20);
    });
  });
});

describe('limit_conn', TIME_LIMIT, () => {
  async function limitConn(connections) {
    const upstream = await serve((_request, response) => sleep(50).then(() => response.end()));
    return startNginx({
      http: 'limit_conn_zone $server_port zone=all:1m;',
      location: `limit_conn all ${connections}; limit_conn_status 429; proxy_pass ${upstream.url};`,
    });
  }

  it('refuses nothing under a bulkhead of its size', async () => {
    const url = await limitConn(5);
    const client = clientWith({ bulkhead: 5 }, { buffer: true });
    expect(await client.batch(100, () => url)).toEqual({ 200: 100 });
    expect(client.refused).toBe(0);
  });

  it('is kept to by the adaptive rate limit, at the cost of some refusals', async () => {
    const url = await limitConn(5);
    const client = clientWith();
    expect(await client.batch(100, () => url)).toEqual({ 200: 100 });
    expect(client.refused).toBeLessThanOrEqual(30);
  });
});
