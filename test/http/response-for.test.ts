import { BrokenCircuitError, BulkheadRejectedError, IsolatedCircuitError } from 'lorikeet';
import {
  RateLimitRejectedError,
  responseFor,
  ThrottleRejectedError,
  TimeoutRejectedError,
} from 'lorikeet';
import { expect, it } from 'vitest';

it.each([
  [RateLimitRejectedError, 2_001, 429, '3'],
  [RateLimitRejectedError, 0, 429, '1'],
  [RateLimitRejectedError, Infinity, 429, null],
  [BrokenCircuitError, 5_000, 503, '5'],
  [IsolatedCircuitError, undefined, 503, '1'],
  [BulkheadRejectedError, undefined, 503, '1'],
  [ThrottleRejectedError, undefined, 503, '1'],
  [TimeoutRejectedError, undefined, 504, '1'],
])(
  'answers rejection %# without an internal name',
  async (Rejection, retryAfterMs, status, header) => {
    const response = responseFor(
      new Rejection('billing-db: down', { policy: 'billing-db', retryAfterMs }),
    );
    expect([response.status, response.headers.get('retry-after')]).toEqual([status, header]);
    expect(`${[...response.headers]} ${await response.text()}`).not.toMatch(/billing|lorikeet/i);
  },
);

it.each([new Error('bug'), { code: 'LORIKEET_TIMEOUT' }, null, undefined])(
  'has no response for %j',
  (error) => {
    expect(responseFor(error)).toBeUndefined();
  },
);

it('finds a rejection that fetch and an SDK have wrapped, and goes no further', () => {
  const open = new BrokenCircuitError('open', {
    retryAfterMs: 5_000,
    cause: new TimeoutRejectedError('slow'),
  });
  const cause = new TypeError('fetch failed', { cause: open });
  const response = responseFor(new Error('Connection error.', { cause }));
  expect([response.status, response.headers.get('retry-after')]).toEqual([503, '5']);
});

it('has no response for an error that is its own cause', () => {
  const error = new Error('ring');
  error.cause = error;
  expect(responseFor(error)).toBeUndefined();
});
