import { circuitBreaker, consecutiveFailures, fallback, handleTransientHttp } from 'lorikeet';
import { retry, wrap } from 'lorikeet';
import { notFound, redirect } from 'next/navigation';
import { handle } from '../../handle.js';

const MATCHERS = { default: undefined, recipe: handle, transient: handleTransientHttp() };

const ENDINGS = {
  notFound,
  redirect: () => redirect('/cached'),
  error() {
    throw new Error('down');
  },
};

export async function GET(request) {
  const { matcher, ending, url } = Object.fromEntries(request.nextUrl.searchParams);
  const handle = MATCHERS[matcher];
  const breaker = circuitBreaker({ handle, trip: consecutiveFailures(3) });
  const policy = wrap(
    fallback({ handle, action: () => new Response(`fallback, with the circuit ${breaker.state}`) }),
    retry({ handle, retries: 2 }),
    breaker,
  );
  return policy.execute(async ({ signal }) => {
    await fetch(url, { signal });
    ENDINGS[ending]();
  });
}
