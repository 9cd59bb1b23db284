import fc from 'fast-check';
import {
  handleTransient,
  handleTransientGrpc,
  handleTransientHttp,
  handleTransientSql,
} from 'lorikeet';
import { expect, test } from 'vitest';
import { responseInfoOf } from '../../src/faults/response-info.js';
import { failedBeforeSending } from '../../src/faults/network.js';
import { advertisedQuotasOf } from '../../src/faults/rate-limit-headers.js';
import { wasNotProcessed } from '../../src/faults/throttling.js';
import { summarize } from '../../src/faults/summary.js';
import { useFakeClock } from '../support/clock.js';
import { BACKOFF_MS, decisionOn } from '../support/verdicts.js';
import { between, check, oneOf, shape } from './check.js';

useFakeClock();

const FAMILIES = [
  'ratelimit-*',
  'x-ratelimit-*',
  'x-ratelimit-*-tokens',
  'anthropic-ratelimit-a-*',
];
const QUOTA_HEADERS = [
  'date',
  'ratelimit',
  'ratelimit-policy',
  ...FAMILIES.flatMap((family) =>
    ['limit', 'remaining', 'reset', 'reset-after'].map((word) => family.replace('*', word)),
  ),
];
const ORDER_HEADERS = ['retry-after', 'retry-after-ms', 'grpc-retry-pushback-ms', 'x-should-retry'];

const piece = oneOf(
  ...'019 ,;=.-+:"ehmsZT',
  ...['r=', 't=', 'q=', 'w=', 'qu=', 'remaining=', 'reset=', 'limit=', 'ms', 'Mon, ', ' GMT'],
  ...['2026-12-07T09:00', 'Infinity', 'NaN', '9'.repeat(30), '__proto__'],
);
const nearMiss = fc.array(piece, { maxLength: 8 }).map((pieces) => pieces.join(''));
const junk = fc.oneof(nearMiss, fc.string({ unit: 'binary' }), fc.double().map(String));
const headersAmong = (names, value = junk) =>
  fc.dictionary(oneOf(...names), value, { maxKeys: 12, size: 'max' });
const answer = (headers, status = 429) => ({ threw: false, value: { status, headers } });
const isWait = (ms) => Number.isInteger(ms) && ms >= 0 && ms <= 60_000;

function expectSoundQuotas(headers) {
  const quotas = advertisedQuotasOf(responseInfoOf(answer(headers)));
  expect(quotas.length).toBeLessThanOrEqual(16);
  for (const { remaining, limit = 0, resetMs = 0, windowMs = 1 } of quotas) {
    for (const n of [remaining, limit, resetMs, windowMs])
      expect(n >= 0 && n < Infinity).toBe(true);
    expect(windowMs).toBeGreaterThan(0);
  }
}

test('junk gives quotas of finite numbers, and never ends a call or holds it long', () =>
  check(400, headersAmong(QUOTA_HEADERS), async (headers) => {
    expectSoundQuotas(headers);
    expect(await decisionOn(answer(headers))).toSatisfy(isWait);
  }));

test('junk orders give a wait within the limit, or end the call', () =>
  check(300, headersAmong([...ORDER_HEADERS, 'date']), async (headers) => {
    const decision = await decisionOn(answer(headers));
    expect(decision === 'retry-after' || isWait(decision)).toBe(true);
  }));

test('the retry waits for just what the reader of quotas finds spent', () => {
  const quota = shape({ remaining: oneOf(0, 0, 1, 500), seconds: between(0, 60) });
  const resets = oneOf(
    (seconds) => seconds,
    (seconds) => `${seconds}s`,
    (seconds) => `${seconds * 1000}ms`,
    (seconds) => new Date(Date.now() + seconds * 1000).toISOString(),
  );
  const arbitrary = shape({
    families: fc.array(quota, { maxLength: FAMILIES.length }),
    items: fc.array(quota, { maxLength: 3 }),
    format: resets,
  });
  return check(200, arbitrary, async ({ families, items, format }) => {
    const item = ({ remaining, seconds }, i) => `"q${i}";r=${remaining};t=${seconds}`;
    const headers = { ratelimit: items.map(item).join(', ') };
    families.forEach(({ remaining, seconds }, i) => {
      headers[FAMILIES[i].replace('*', 'remaining')] = remaining;
      headers[FAMILIES[i].replace('*', 'reset')] = format(seconds);
    });
    const told = [...items, ...families];
    const read = advertisedQuotasOf(responseInfoOf(answer(headers)));
    expect(read).toMatchObject(
      told.map(({ remaining, seconds }) => ({ remaining, resetMs: seconds * 1000 })),
    );
    const resetsMs = read.filter(({ remaining }) => !remaining).map(({ resetMs }) => resetMs);
    expect(await decisionOn(answer(headers))).toBe(Math.max(BACKOFF_MS, ...resetsMs));
  });
});

// A pattern that backtracks would take minutes on these, and so run into the test's time limit.
test('very long headers and messages are read in good time', () => {
  const unit = fc.array(piece, { minLength: 1, maxLength: 2 }).map((pieces) => pieces.join(''));
  const start = oneOf('', 'r=', 'error sending request', 'fetch failed: ', '"retryDelay":"');
  return check(12, shape({ start, unit }), async ({ start, unit }) => {
    const message = start + unit.repeat(200_000 / unit.length);
    const names = [...QUOTA_HEADERS, 'retry-after'];
    const headers = Object.fromEntries(names.map((name) => [name, message]));
    expectSoundQuotas(headers);
    const error = { message, cause: { status: 429, headers } };
    const decision = await decisionOn({ threw: true, error }, { handle: handleTransientHttp() });
    expect(decision === 'retry-after' || isWait(decision)).toBe(true);
  });
});

test('whatever is thrown or returned, no reader throws', () => {
  const key = oneOf(
    ...['cause', 'errors', 'error', 'response', '$response', '$metadata', 'headers', 'metadata'],
    ...['status', 'statusCode', 'code', 'errno', 'name', 'message', 'details', 'data', 'count'],
    ...['retry-after', 'ratelimit', 'x-ratelimit-reset', 'retryAfter', 'get', 'toString'],
    ...['meta', 'driverAdapterError', 'errorLabels', 'errorResponse', 'errcode', 'constructor'],
  );
  const leaf = oneOf(
    null,
    undefined,
    true,
    0,
    8,
    403,
    429,
    500,
    NaN,
    1n,
    '',
    '0',
    'slack',
    '57014',
  );
  const anything = fc.anything({ key, values: [leaf], maxDepth: 4, withNullPrototype: true });
  return check(600, shape({ threw: fc.boolean(), value: anything }), async ({ threw, value }) => {
    const outcome = threw ? { threw, error: value } : { threw, value };
    for (const matcher of [
      handleTransient,
      handleTransientHttp,
      handleTransientGrpc,
      handleTransientSql,
    ]) {
      expect(matcher().matches(outcome)).toBeTypeOf('boolean');
    }
    expect(wasNotProcessed(outcome)).toBeTypeOf('boolean');
    expect(failedBeforeSending(value)).toBeTypeOf('boolean');
    expect(summarize(outcome)).toBeTypeOf('object');
    expect(await decisionOn(outcome)).not.toBe('unhandled');
  });
});
