// Prerendered by `next build`, as far as its first fetch.
import { cache, circuitBreaker, consecutiveFailures, httpCacheKey } from 'lorikeet';
import { resilientFetch, standardHttpPolicy, wrap } from 'lorikeet';
import { connection } from 'next/server';
import { Suspense } from 'react';
import { handle } from '../../handle.js';

const { API_URL } = process.env;
const ttlMs = 600_000;

const own = wrap(cache({ ttlMs }), circuitBreaker({ handle, trip: consecutiveFailures(1) }));
const api = resilientFetch({
  policy: wrap(
    cache({ key: httpCacheKey, ttlMs }),
    standardHttpPolicy({ adaptiveRateLimit: true }),
  ),
});
const signedIn = resilientFetch({ auth: { origins: [API_URL], token: () => 't' } });
const expiring = resilientFetch({
  auth: { origins: [API_URL], token: () => ({ token: 't', expiresInMs: ttlMs }) },
});

const CALLS = {
  own: (url) => own.execute(({ signal }) => fetch(url, { signal }), { cacheKey: url }),
  plain: (url) => api(url),
  variant: (url) => api(url, { headers: { 'x-tenant': 'a' } }),
  token: (url) => signedIn(url),
  // These two need the date, and so have to wait for a request.
  expiring: (url) => connection().then(() => expiring(url)),
  forced: (url) => connection().then(() => api(url, { cache: 'force-cache' })),
};

async function Result({ name }) {
  const response = await CALLS[name](`${API_URL}/${name}`);
  return <p>{await response.text()}</p>;
}

export default function Page() {
  return Object.keys(CALLS).map((name) => (
    <Suspense key={name}>
      <Result name={name} />
    </Suspense>
  ));
}
