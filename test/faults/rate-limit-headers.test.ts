import { beforeEach, describe, expect, it, vi } from 'vitest';
import { responseInfoOf } from '../../src/faults/response-info.js';
import { advertisedQuotasOf } from '../../src/faults/rate-limit-headers.js';
import { useFakeClock } from '../support/clock.js';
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
])('a bare %j counts on a 429, and on nothing else', async (headers) => {
  expect(read(headers)).toMatchObject([{ remaining: 0, resetMs: 2_000 }]);
  expect(await decisionOn(answer(headers))).toBe(2_000);
  expect(read(headers, 503)).toEqual([]);
  expect(await decisionOn(answer(headers, 503))).toBe(BACKOFF_MS);
});

it.each([
  { ratelimit: '"second";r=0;t=1, "minute";r=0;t=2, "day";r=7;t=50' },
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
