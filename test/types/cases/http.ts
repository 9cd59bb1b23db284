import {
  cache,
  fallback,
  handleResult,
  handleTransientHttp,
  httpCacheKey,
  noOp,
  resilientFetch,
  retry,
  standardHttpPolicy,
  timeout,
  waitAndRetry,
  wrap,
} from 'lorikeet';
import { resilientInterceptor } from 'lorikeet/undici';
import { loadResponse, loadUser, typeOf, type User } from './support.js';

export const resilient = resilientFetch();
export const dropIn: typeof fetch = resilient;
typeOf(await resilient('/', { method: 'PUT', resilience: { cacheKey: 'a' } })).is<Response>();
// @ts-expect-error an unknown option
resilient('/', { resilience: { retries: 3 } });

resilientFetch({ fetch, policy: noOp() });
resilientFetch({ fetch: resilient, policy: ({ method }) => (method === 'GET' ? retry() : noOp()) });
resilientFetch({
  policy: wrap(
    fallback({ action: () => new Response('spare') }),
    cache({ ttlMs: 1, key: httpCacheKey }),
    standardHttpPolicy({ retry: { retries: 1 }, bulkhead: false }),
  ),
});
// @ts-expect-error a fetch must give a response
resilientFetch({ policy: wrap(fallback({ value: null }), timeout(1)) });
// @ts-expect-error the policy judges users
resilientFetch({ policy: retry({ handle: handleResult((user: User) => !user.id) }) });

// The matcher also serves clients that throw, and return something else.
const transient = waitAndRetry({ handle: handleTransientHttp() });
typeOf(await transient.execute(loadResponse)).is<Response>();
typeOf(await transient.execute(loadUser)).is<User>();

// Every client takes the standard policy's layers, which see a `Response`.
const layers = {
  name: 'a',
  totalTimeout: 9,
  retry: 1,
  bulkhead: false,
  attemptTimeout: 1,
} as const;
for (const make of [resilientFetch, resilientInterceptor]) {
  make(layers);
  make({
    retry: { onRetry: ({ outcome }) => outcome.threw || typeOf(outcome.value).is<Response>() },
    circuitBreaker: { handle: handleResult((response) => response.status === 500) },
  });
}
// @ts-expect-error it is an option of standardHttpPolicy only
resilientFetch({ adaptiveRateLimit: true });
// @ts-expect-error the matcher judges users
resilientInterceptor({ retry: { handle: handleResult((user: User) => !user.id) } });
