// Gives each tenant its own limit. A call over it waits exactly as long as the limiter says.
import {
  handleTransient,
  partition,
  rateLimit,
  RateLimitRejectedError,
  waitAndRetry,
  wrap,
} from 'lorikeet';

const policy = wrap(
  waitAndRetry({
    handle: handleTransient().or(RateLimitRejectedError),
    onRetry: ({ delayMs, context }) => console.log(`${context.get('tenant')} waits ${delayMs} ms`),
  }),
  partition({
    key: (context) => context.get('tenant'),
    create: () => rateLimit({ limit: 2, perMs: 300 }),
  }),
);

const startedAt = performance.now();
const search = (tenant) =>
  policy.execute(
    () => console.log(`${tenant} is served at ${Math.round(performance.now() - startedAt)} ms`),
    { data: { tenant } },
  );

await Promise.all(['busy', 'busy', 'busy', 'quiet'].map(search));
