import { llmFetch, standardHttpPolicy } from 'lorikeet';
import { describe, expect, it } from 'vitest';
import { track } from '../support/calls.js';
import { tick, useFakeClock } from '../support/clock.js';
import { ANTHROPIC, OPENAI, responseFailed, RESPONSES } from './llm-wires.js';

useFakeClock();

const origins = ['https://a.test', 'https://b.test'];
const json =
  (status, body = {}, headers = {}) =>
  () =>
    Response.json(body, { status, headers });
const ok = json(200);
const noCredit = json(429, OPENAI.spent.body);
const asksFor = (status, seconds) => json(status, {}, { 'retry-after': `${seconds}` });
const down = () => {
  throw new TypeError('fetch failed', { cause: { code: 'ECONNREFUSED' } });
};

/** Refuses until `ms` have passed since its first request. */
function throttledFor(ms) {
  let until;
  return () => {
    const leftMs = (until ??= Date.now() + ms) - Date.now();
    return (leftMs > 0 ? json(429, {}, { 'retry-after-ms': `${leftMs}` }) : ok)();
  };
}

const inTurn =
  (...steps) =>
  () =>
    (steps.length > 1 ? steps.shift() : steps[0])();

function providers(a, b, options = { failover: { origins } }) {
  const visits = [];
  const fetch = async (url) => {
    const name = new URL(url).host[0];
    visits.push(name);
    await new Promise((resolve) => setTimeout(resolve, 10));
    return { a, b }[name]();
  };
  const api = llmFetch({ fetch, ...options });
  const start = () => track(api(origins[0], { method: 'POST', body: '{}' }));
  const statusesOf = async (calls) => {
    await tick(60_000);
    return calls.map(({ value, error }) => value?.status ?? error);
  };
  return { visits, start, statusesOf };
}

describe('a primary with no credit', () => {
  const message = 'Your credit balance is too low to access the Anthropic API.';
  const headers = { 'content-type': 'text/event-stream' };

  it.each([
    ["OpenAI's 429", noCredit],
    ["Anthropic's 402", json(402, ANTHROPIC.spent.body)],
    ["Anthropic's 400", json(400, { error: { type: 'invalid_request_error', message } })],
    ['a bare 402', () => new Response(null, { status: 402 })],
    ['a failed response', json(200, { status: 'failed', ...OPENAI.spent.body })],
    [
      'an event',
      () => new Response(RESPONSES.opening + responseFailed('insufficient_quota'), { headers }),
    ],
  ])('is left for the backup after %s, and soon ejected', async (_name, spent) => {
    const { visits, start } = providers(spent, json(201));
    for (let i = 0; i < 7; i++) {
      const call = start();
      await tick(30);
      expect(call.value?.status).toBe(201);
    }
    expect(visits.join('')).toBe(`${'ab'.repeat(5)}bb`);
  });

  it("is left under a policy of the caller's own", async () => {
    const policy = standardHttpPolicy({ failover: { origins } });
    const { start, statusesOf } = providers(noCredit, ok, { policy });
    expect(await statusesOf([start()])).toEqual([200]);
  });

  it('is not asked again while the backup is retried', async () => {
    const { visits, start, statusesOf } = providers(noCredit, inTurn(json(503), json(503), ok));
    expect([await statusesOf([start()]), visits.join('')]).toEqual([[200], 'abbb']);
  });

  it('is what the caller hears of, if the backup cannot serve either', async () => {
    const { visits, start, statusesOf } = providers(noCredit, json(401));
    const call = start();
    expect([await statusesOf([call]), visits.join('')]).toEqual([[429], 'ab']);
    expect(await call.value.json()).toEqual(OPENAI.spent.body);
  });
});

it.each([400, 401, 403, 404])("the primary's own %i goes nowhere else", async (status) => {
  const { visits, start, statusesOf } = providers(
    json(status, {}, { 'x-should-retry': 'false' }),
    ok,
  );
  expect([await statusesOf([start()]), visits]).toEqual([[status], ['a']]);
});

describe.each([
  ['has no credit', noCredit],
  ['lacks the key', json(401)],
  ['lacks the model', json(404)],
  ['says not to retry', json(500, {}, { 'x-should-retry': 'false' })],
  ['is down', down],
  ['always asks for a short wait', json(429, {}, { 'retry-after-ms': '200' })],
  ['asks for a long wait', json(429, {}, { 'retry-after': '3600' })],
])('with a backup that %s', (_name, backup) => {
  it.each([1_000, 20_000])('a call outlasts a wait of %i ms at the primary', async (ms) => {
    const { start, statusesOf } = providers(throttledFor(ms), backup);
    expect(await statusesOf([start()])).toEqual([200]);
  });

  it('so do calls that wait together, and those that start meanwhile', async () => {
    const { start, statusesOf } = providers(throttledFor(5_000), backup);
    const calls = [start(), start(), start()];
    await tick(500);
    calls.push(start(), start(), start());
    expect(await statusesOf(calls)).toEqual(Array(6).fill(200));
  });

  it.each([
    ['503s', json(503), json(503)],
    ['409s', json(409), json(409)],
    ['faults, only the first with a wait,', asksFor(429, 1), json(503)],
    ['short waits', asksFor(429, 1), asksFor(429, 1)],
    ['503s with a wait', asksFor(503, 5), asksFor(503, 2)],
    ['waits, the second of them long', asksFor(429, 1), asksFor(429, 30)],
  ])('a call outlasts two %s at the primary', async (_what, first, second) => {
    const { start, statusesOf } = providers(inTurn(first, second, ok), backup);
    expect(await statusesOf([start()])).toEqual([200]);
  });
});

it.each([
  ['is down', down],
  ['has no credit', noCredit],
])('standardHttpPolicy has all its retries for the primary if the backup %s', async (_name, b) => {
  const policy = standardHttpPolicy({ failover: { origins } });
  const busy = asksFor(429, 1);
  const { visits, start, statusesOf } = providers(inTurn(busy, busy, busy, ok), b, { policy });
  expect([await statusesOf([start()]), visits.filter((name) => name === 'a').length]).toEqual([
    [200],
    4,
  ]);
});
