import { handleTransient, handleTransientHttp } from 'lorikeet';
import { beforeAll, describe, expect, it } from 'vitest';
import { closedUrl, drop, hang, reply, reset, serveInTurn } from '../../http/support.js';
import { BACKOFF_MS, decisionOn, outcomeOf } from '../../support/verdicts.js';
import { CLIENTS } from './clients.js';
import { failEveryLookup } from './loopback.js';

beforeAll(failEveryLookup);

const JSON_TYPE = { 'content-type': 'application/json' };
const failWith = (status, headers) =>
  reply(status, { ...JSON_TYPE, ...headers }, '{"error":{"message":"no"},"message":"no"}');
const cutWith = (headers) => (request, response) =>
  response.writeHead(200, { ...JSON_TYPE, ...headers }).write('{"a', () => request.socket.end());
const gatewayPage = reply(503, { 'content-type': 'text/html' }, '<html>Busy<br></html>');

describe.each(Object.entries(CLIENTS))('%s', (_name, { call, lacks = [], hides = [] }) => {
  async function decide(url, options = {}) {
    const outcome = await outcomeOf(() => call(url, options));
    expect(handleTransient().matches(outcome)).toBe(handleTransientHttp().matches(outcome));
    return decisionOn(outcome, { handle: handleTransientHttp() });
  }
  const decideAfter = async (step, options) => decide((await serveInTurn(step)).url, options);

  const faults = [
    ['reset', reset],
    ['hang-up', drop],
    ['short body', cutWith({ 'content-length': 1_000 })],
    ['unfinished chunks', cutWith({ connection: 'close' })],
    ['503', failWith(503)],
    ["gateway's page", gatewayPage],
    ['timeout', hang, { timeout: 50 }],
  ];
  for (const [fault, step, options] of faults.filter(([fault]) => !lacks.includes(fault))) {
    const hidden = hides.includes(fault);
    it(`${hidden ? 'does not show' : 'is retried after'}: ${fault}`, async () => {
      expect(await decideAfter(step, options)).toBe(hidden ? 'unhandled' : BACKOFF_MS);
    });
  }

  it('is retried after a refused connection', async () => {
    expect(await decide(await closedUrl())).toBe(BACKOFF_MS);
  });

  it('is retried after a failed look-up', async () => {
    expect(await decide('http://api.invalid')).toBe(BACKOFF_MS);
  });

  it(`is retried after a 429, ${hides.includes('wait') ? 'whose wait it drops' : 'as late as asked'}`, async () => {
    const wait = hides.includes('wait') ? BACKOFF_MS : 2_000;
    expect(await decideAfter(failWith(429, { 'Retry-After': '2' }))).toBe(wait);
  });

  it('is not retried after TLS to a server that has none', async () => {
    const { url } = await serveInTurn(200);
    expect(await decide(url.replace('http', 'https'))).toBe('unhandled');
  });

  it.each([400, 401, 403, 404, 501])('is not retried after a %i', async (status) => {
    expect(await decideAfter(failWith(status))).toBe('unhandled');
  });

  if (!lacks.includes('abort')) {
    it('is not retried after an abort', async () => {
      const controller = new AbortController();
      const { signal } = controller;
      expect(await decideAfter(() => controller.abort(), { signal })).toBe('unhandled');
    });
  }
});
