import { adaptiveRateLimit, handleTransientHttp, parseRetryAfter } from 'lorikeet';
import { beforeEach, describe, expect, it, vi } from 'vitest';
import { responseInfoOf } from '../../src/faults/response-info.js';
import { advertisedQuotasOf } from '../../src/faults/rate-limit-headers.js';
import { tick, useFakeClock } from '../support/clock.js';
import { BACKOFF_MS, decisionOn } from '../support/verdicts.js';

const NOW = Date.UTC(2026, 11, 7, 9, 0, 0);
const IN_2_S = NOW + 2_000;
useFakeClock();
beforeEach(() => void vi.setSystemTime(NOW));

const answer = (headers, status = 429) => ({
  threw: false,
  value: new Response(null, { status, headers }),
});
const read = (headers, status) => advertisedQuotasOf(responseInfoOf(answer(headers, status)));
const family = (pattern, remaining, reset, limit = 10) => ({
  [pattern.replace('*', 'limit')]: limit,
  [pattern.replace('*', 'remaining')]: remaining,
  [pattern.replace('*', 'reset')]: reset,
});

describe.each([
  ['IETF, draft 1', (n) => family('ratelimit-*', n, 2, '10, 10;w=60'), { windowMs: 60_000 }],
  [
    'IETF, draft 6',
    (n) => ({ ...family('ratelimit-*', n, 2), 'ratelimit-policy': '99;w=1, 10;w=60' }),
    { windowMs: 60_000 },
  ],
  [
    'IETF, draft 7',
    (n) => ({ ratelimit: `limit=10, remaining=${n}, reset=2`, 'ratelimit-policy': '10;w=60' }),
    { windowMs: 60_000 },
  ],
  [
    'IETF, draft 8 on',
    (n) => ({ ratelimit: `"a"; r=${n}; t=2`, 'ratelimit-policy': '"b";q=1;w=1, "a";q=10;w=60' }),
    { windowMs: 60_000 },
  ],
  [
    'IETF, draft 12',
    (n) => ({
      ratelimit: `Daily;a=${n};w=2;pk=:Y/a=:;c=1`,
      'ratelimit-policy': '"daily";q=10;w=60',
    }),
    { windowMs: 60_000 },
  ],
  [
    'IETF, with both a reset and a window',
    (n) => ({ ratelimit: `"a";w=60;r=${n};t=2`, 'ratelimit-policy': '"a";q=10' }),
  ],
  ['GitHub', (n) => family('x-ratelimit-*', n, IN_2_S / 1000)],
  ['Okta', (n) => family('x-rate-limit-*', n, IN_2_S / 1000)],
  ['Linear', (n) => family('x-ratelimit-requests-*', n, IN_2_S)],
  ['Atlassian', (n) => family('x-ratelimit-*', n, '2026-12-07T10:00:02+01:00')],
  ['an HTTP date', (n) => family('x-ratelimit-*', n, new Date(IN_2_S).toUTCString())],
  ['Discord', (n) => ({ ...family('x-ratelimit-*', n, ''), 'x-ratelimit-reset-after': '2.000' })],
  ['Cerebras', (n) => family('x-ratelimit-*-requests-day', n, 2), { windowMs: 86_400_000 }],
  ['OpenAI', (n) => family('x-ratelimit-*-requests', n, '2s'), { reset: 'whole-again' }],
  [
    "OpenAI's tokens",
    (n) => family('x-ratelimit-*-tokens', n, '0m1.5s500ms'),
    { reset: 'whole-again', unit: 'tokens' },
  ],
  [
    'Anthropic',
    (n) => family('anthropic-ratelimit-input-tokens-*', n, '2026-12-07T09:00:02Z'),
    { reset: 'whole-again', unit: 'tokens' },
  ],
])('%s', (_name, headersWith, particulars = {}) => {
  it('is read', () => {
    const usual = { limit: 10, remaining: 3, resetMs: 2_000, unit: 'requests' };
    expect(read(headersWith(3), 200)).toEqual([
      { name: expect.any(String), ...usual, reset: 'next-window', ...particulars },
    ]);
  });

  it('makes a retry wait for the reset only if nothing remains', async () => {
    expect(await decisionOn(answer(headersWith(0)))).toBe(2_000);
    expect(await decisionOn(answer(headersWith(3)))).toBe(BACKOFF_MS);
  });
});

it.each([
  { 'x-ratelimit-reset': IN_2_S / 1000 },
  { 'x-ratelimit-reset-requests': '2s' },
  { ratelimit: '"default";t=2' },
  { ratelimit: '"default";w=2' },
])('a bare %j counts on a 429, and on nothing else', async (headers) => {
  expect(read(headers)).toMatchObject([{ remaining: 0, resetMs: 2_000 }]);
  expect(await decisionOn(answer(headers))).toBe(2_000);
  expect(read(headers, 503)).toEqual([]);
  expect(await decisionOn(answer(headers, 503))).toBe(BACKOFF_MS);
});

it.each([
  { ratelimit: '"second";r=0;t=1, "minute";r=0;t=2, "day";r=7;t=50' },
  { ratelimit: 'second;a=0;w=1,minute;pk=:Y+t=:;w=2;a=0,day;a=7;w=50' },
  { ...family('x-ratelimit-*-requests', 0, '2s'), ...family('x-ratelimit-*-tokens', 9, '50s') },
])('of the quotas in %j, the last spent one sets the wait', async (headers) => {
  expect(await decisionOn(answer(headers))).toBe(2_000);
});

it.each([
  ['agrees with ours, which is finer', 400, 1_600],
  ['is behind ours', 3_600_000, 2_000],
  ['is ahead of ours', -3_600_000, 2_000],
])("a moment is measured rightly if the server's clock %s", async (_name, skewMs, waitMs) => {
  vi.setSystemTime(NOW + skewMs);
  const headers = { date: new Date(NOW).toUTCString(), 'x-ratelimit-reset': IN_2_S / 1000 };
  expect([read(headers)[0].resetMs, await decisionOn(answer(headers))]).toEqual([waitMs, waitMs]);
});

describe('a Unix time in place of a wait', () => {
  it.each([
    ['in seconds', IN_2_S / 1000, 2_000],
    ['in seconds with a fraction', `${IN_2_S / 1000}.25`, 2_250],
    ['in milliseconds', IN_2_S, 2_000],
    ['in seconds that has passed', NOW / 1000 - 86_400, 0],
    ['in milliseconds that has passed', NOW - 1, 0],
  ])('is read %s', async (_name, time, waitMs) => {
    expect(parseRetryAfter(`${time}`)).toBe(waitMs);
    expect(await decisionOn(answer({ 'retry-after': time }))).toBe(waitMs);
  });

  it('is read in a header of milliseconds, where a month is still a duration', async () => {
    expect(await decisionOn(answer({ 'retry-after-ms': IN_2_S }))).toBe(2_000);
    const month = answer({ 'retry-after-ms': 2_592_000_000 });
    expect(await decisionOn(month, { maxRetryAfterMs: Infinity })).toBe(2_592_000_000);
  });

  it("counts from the server's clock", async () => {
    vi.setSystemTime(NOW - 3_600_000);
    const headers = { date: new Date(NOW).toUTCString(), 'retry-after': IN_2_S / 1000 };
    expect(await decisionOn(answer(headers))).toBe(2_000);
  });
});

it.each([
  [{ ratelimit: '"default";a=0;w=6', 'ratelimit-policy': '"default";q=5;w=60' }, 6_000],
  [{ 'retry-after': IN_2_S / 1000 }, 2_000],
])('after a 429 with %j, an adaptive rate limit waits %i ms', async (headers, waitMs) => {
  const policy = adaptiveRateLimit();
  await policy.execute(() => answer(headers).value);
  const next = policy.execute(() => Date.now() - NOW);
  await tick(60_000);
  expect(await next).toBe(waitMs);
});

it.each([
  ['no wait', { 'retry-after': '0' }, false],
  ['a date that has passed', { 'retry-after': new Date(NOW - 1_000).toUTCString() }, false],
  ['a wait', { 'retry-after': '60' }, true],
  ['a wait of under a second', { 'retry-after': '0', 'retry-after-ms': '300' }, true],
])('a 403 with quota remaining and %s', (_name, headers, isTransient) => {
  const outcome = answer({ ...family('x-ratelimit-*', 49, 2, 50), ...headers }, 403);
  expect(handleTransientHttp().matches(outcome)).toBe(isTransient);
});
