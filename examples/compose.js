// Nests four policies with wrap(), and calls a dependency that hangs once and later goes down.
import {
  BrokenCircuitError,
  circuitBreaker,
  consecutiveFailures,
  fallback,
  handleTransient,
  sleep,
  timeout,
  waitAndRetry,
  wrap,
} from 'lorikeet';

// Temporary failures only. A 404 or a bug reaches the caller at once.
const handle = handleTransient();

// Outermost first. The timeout is inside the retry, so each attempt has 200 ms of its own.
const policy = wrap(
  fallback({ value: ['bestsellers'], handle: handle.or(BrokenCircuitError) }),
  waitAndRetry({ retries: 2, delayMs: 20, handle }),
  circuitBreaker({ trip: consecutiveFailures(3), breakMs: 30_000, handle }),
  timeout(200),
);
policy.subscribe((event) => console.log(`  ${event.policy}: ${event.type}`));

let requests = 0;
async function recommend(context) {
  requests++;
  if (requests === 1) await sleep(60_000, context);
  if (requests > 2) throw Object.assign(new Error('service unavailable'), { status: 503 });
  return ['tea', 'teapot'];
}

for (const story of ['hangs once', 'is down', 'is still down']) {
  console.log(`The service ${story}`);
  const products = await policy.execute(recommend);
  console.log(`  -> ${products.join(', ')} (${requests} requests so far)`);
}
