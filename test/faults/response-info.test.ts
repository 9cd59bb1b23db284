import { BrokenCircuitError, handleTransientHttp, RateLimitRejectedError } from 'lorikeet';
import { expect, it } from 'vitest';
import { responseInfoOf } from '../../src/faults/response-info.js';
import { isRateLimited, wasNotProcessed } from '../../src/faults/throttling.js';
import { BACKOFF_MS, decisionOn } from '../support/verdicts.js';

const error = (fields) => Object.assign(new Error('failed'), fields);
const thrown = (error) => ({ threw: true, error });
const returned = (value) => ({ threw: false, value });
const response = (status, headers) => new Response(null, { status, headers });
const held = (status, headers) => error({ response: response(status, headers) });

it.each([
  ['a generated client', returned({ error: {}, response: response(503) }), 503],
  ['data about a response', returned({ response: { status: 503, headers: {} } }), undefined],
  ['a child process', thrown(error({ status: 1 })), undefined],
  ['a bare status', thrown(error({ status: 503, cause: error() })), 503],
  ['a 500 around a 404', thrown(error({ status: 500, cause: held(404) })), 404],
  ['a 404 that a program chose', thrown(error({ status: 404, cause: held(503) })), 404],
  ['a 500 on an abort', thrown(error({ status: 500, name: 'AbortError' })), undefined],
  ['an open circuit', thrown(new BrokenCircuitError('open', { cause: held(503) })), undefined],
])('the status of %s', (_name, outcome, status) => {
  expect(responseInfoOf(outcome)?.status).toBe(status);
});

it.each([
  [429, {}, { limited: true, refused: true, transient: true }],
  [403, {}, { limited: false, refused: false, transient: false }],
  [403, { 'retry-after': '1' }, { limited: true, refused: true, transient: true }],
  [403, { 'x-ratelimit-remaining': '0' }, { limited: true, refused: true, transient: true }],
  [404, { 'x-ratelimit-remaining': '0' }, { limited: false, refused: false, transient: false }],
  [401, {}, { limited: false, refused: true, transient: false }],
  [503, { 'retry-after': '1' }, { limited: false, refused: false, transient: true }],
  [529, { 'x-should-retry': 'true' }, { limited: false, refused: true, transient: true }],
  [200, { 'x-should-retry': 'true' }, { limited: false, refused: false, transient: false }],
  [429, { 'x-should-retry': 'false' }, { limited: true, refused: true, transient: false }],
])('a %i with %j is the same returned, thrown or wrapped', (status, headers, expected) => {
  const inner = held(status, headers);
  for (const outcome of [
    returned(inner.response),
    thrown(inner),
    thrown(error({ cause: inner })),
  ]) {
    expect({
      limited: isRateLimited(outcome),
      refused: wasNotProcessed(outcome),
      transient: handleTransientHttp().matches(outcome),
    }).toEqual(expected);
  }
});

it.each([
  new RateLimitRejectedError('over', { cause: held(429) }),
  error({ code: 'LORIKEET_NOT_REPEATABLE', cause: held(429, { 'x-should-retry': 'true' }) }),
])("our own refusal is not the server's: %s", (refusal) => {
  const outcome = thrown(error({ cause: refusal }));
  expect([wasNotProcessed(outcome), handleTransientHttp().matches(outcome)]).toEqual([
    false,
    false,
  ]);
});

it('ends on causes that never do', async () => {
  const endless = () => Object.defineProperty(error({ status: 500 }), 'cause', { get: endless });
  const handle = handleTransientHttp();
  expect(await decisionOn(thrown(endless()), { handle })).toBe(BACKOFF_MS);
});
