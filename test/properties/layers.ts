import fc from 'fast-check';
import {
  adaptiveBulkhead,
  adaptiveRateLimit,
  adaptiveThrottle,
  bulkhead,
  cache,
  circuitBreaker,
  consecutiveFailures,
  definePolicy,
  dependencyCall,
  failover,
  fallback,
  gate,
  handleWhen,
  hedge,
  logging,
  memoryCache,
  partition,
  PolicyRegistry,
  PolicyRejectedError,
  rateLimit,
  retry,
  retryBudget,
  timeout,
  timing,
  waitAndRetry,
  wrap,
} from 'lorikeet';
import { injectError, injectLatency } from 'lorikeet/chaos';
import { silentLogger } from '../support/catalogue.js';
import { customRetry, customTimeout } from '../support/custom-policies.js';
import { between, oneOf, shape } from './check.js';

/** So long that a probe which keeps its place is not yet overdue when the test looks. */
export const LONG_BREAK_MS = 1e5;

/** How a matcher or hook of the user's behaves. */
const manner = oneOf('absent', 'absent', 'sync', 'async', 'slow', 'throws');
const ms = between(0, 25);
const queueing = { queue: between(0, 3), maxWaitMs: oneOf(Infinity, 4, 15) };

const matcher = (how, world) =>
  how === 'absent'
    ? undefined
    : handleWhen(world.callback(how, () => true)).orResult(
        world.callback(how, (value) => value?.status === 503),
      );
const hook = (how, world) => (how === 'absent' ? undefined : world.callback(how, () => {}));

/** Goes inside a limit, and complains if more than `limit` calls are in it at once. */
function atMost(limit, world) {
  let active = 0;
  return definePolicy({
    kind: 'atMost',
    run(next) {
      if (++active > limit) world.complain(`${active} calls ran under a limit of ${limit}`);
      return next({ onEnd: () => active-- });
    },
  });
}

/** Goes inside a rate limit, and complains if more than `allowance(spanMs)` start in any span. */
function noFaster(allowance, world) {
  const starts = [];
  return definePolicy({
    kind: 'noFaster',
    run(next) {
      const now = performance.now();
      starts.unshift(now);
      if (starts.some((at, i) => i + 1 > allowance(now - at))) world.complain(`starts: ${starts}`);
      // A call that a limit further in refused may get its quota back.
      const onEnd = ({ error }) => {
        const refused = error instanceof PolicyRejectedError && error.code !== 'LORIKEET_TIMEOUT';
        if (refused) starts.splice(starts.indexOf(now), 1);
      };
      return next({ onEnd });
    },
  });
}

/** For each kind of layer: its random settings, and how to build it in a `world` of the test's. */
const KINDS = {
  retry: [
    { retries: between(0, 2), handle: manner, onRetry: manner, budgeted: fc.boolean() },
    ({ retries, handle, onRetry, budgeted }, world) =>
      retry({
        retries,
        handle: matcher(handle, world),
        onRetry: hook(onRetry, world),
        budget: budgeted ? retryBudget({ ratio: 0.5, minPerSecond: 0 }) : undefined,
      }),
  ],
  waitAndRetry: [
    { retries: between(1, 2), delayMs: ms, handle: manner },
    (settings, world) => waitAndRetry({ ...settings, handle: matcher(settings.handle, world) }),
  ],
  hedge: [
    { hedges: between(1, 2), delayMs: oneOf(0, 3, 10, Infinity), handle: manner, onHedge: manner },
    (settings, world) =>
      hedge({
        ...settings,
        handle: matcher(settings.handle, world),
        onHedge: hook(settings.onHedge, world),
      }),
  ],
  circuitBreaker: [
    {
      inARow: between(1, 2),
      breakMs: oneOf(2, 10, 40, LONG_BREAK_MS, LONG_BREAK_MS),
      probes: between(1, 2),
      handle: manner,
    },
    ({ inARow, handle, ...settings }, world) => {
      const trip = consecutiveFailures(inARow);
      const breaker = circuitBreaker({ ...settings, trip, handle: matcher(handle, world) });
      world.breakers.push(breaker);
      return breaker;
    },
  ],
  timeout: [
    { ms: oneOf(0, 5, 12, 30, 1e6), strategy: oneOf('pessimistic', 'optimistic') },
    (settings) => timeout(settings),
  ],
  bulkhead: [
    { limit: between(1, 2), ...queueing },
    (settings, world) => wrap(bulkhead(settings), atMost(settings.limit, world)),
  ],
  adaptiveBulkhead: [
    { max: between(1, 3), ...queueing, handle: manner },
    (settings, world) =>
      wrap(
        adaptiveBulkhead({ ...settings, handle: matcher(settings.handle, world) }),
        atMost(settings.max, world),
      ),
  ],
  rateLimit: [
    { limit: between(1, 3), perMs: oneOf(5, 20), burst: oneOf(undefined, 2), ...queueing },
    (settings, world) => {
      const { limit, perMs, burst } = settings;
      const allowance = (spanMs) =>
        burst ? burst + (spanMs * limit) / perMs : spanMs < perMs ? limit : Infinity;
      const algorithm = burst ? 'token-bucket' : 'sliding-window';
      return wrap(rateLimit({ ...settings, algorithm }), noFaster(allowance, world));
    },
  ],
  adaptiveThrottle: [
    { draw: oneOf(0, 0.4) },
    ({ draw }) => adaptiveThrottle({ minimumCalls: 1, random: () => draw }),
  ],
  adaptiveRateLimit: [queueing, (settings) => adaptiveRateLimit(settings)],
  gate: [
    { pauseAtMs: ms, forMs: ms },
    ({ pauseAtMs, forMs }, world) => {
      const policy = gate();
      world.after(pauseAtMs, () => (policy.pause(), world.after(forMs, () => policy.resume())));
      return policy;
    },
  ],
  failover: [
    {
      spares: between(0, 2),
      pick: oneOf('ordered', 'weighted', 'fastest'),
      inARow: between(1, 2),
      handle: manner,
    },
    ({ spares, pick, inARow, handle }, world) =>
      failover({
        targets: [...Array(spares + 1).keys()],
        pick,
        trip: consecutiveFailures(inARow),
        breakMs: 10,
        handle: matcher(handle, world),
      }),
  ],
  fallback: [
    { handle: manner, onFallback: manner, action: oneOf('sync', 'slow', 'throws') },
    ({ handle, onFallback, action }, world) =>
      fallback({
        handle: matcher(handle, world),
        onFallback: hook(onFallback, world),
        action: world.callback(action, () => world.substitute),
      }),
  ],
  cache: [
    {
      ttlMs: oneOf(0, 3, 20),
      sliding: fc.boolean(),
      staleIfErrorMs: oneOf(0, 30),
      staleWhileRevalidateMs: oneOf(0, 30),
      maxShareMs: oneOf(4, 10_000),
      provider: oneOf('sync', 'async', 'slow', 'throws'),
    },
    (settings, world) => {
      const memory = memoryCache();
      const set = (key, entry, ttlMs) => {
        if (entry.value === 'substitute') world.complain("a fallback's value was cached");
        memory.set(key, entry, ttlMs);
      };
      const methods = Object.entries({ ...memory, set }).map(([name, method]) => [
        name,
        world.callback(settings.provider, method),
      ]);
      return cache({ ...settings, provider: Object.fromEntries(methods) });
    },
  ],
  dependencyCall: [
    { timeoutMs: oneOf(8, 1e6) },
    (settings) => dependencyCall({ ...settings, name: 'call', execute() {} }).policy,
  ],
  logging: [
    { handle: manner },
    ({ handle }, world) => logging({ handle: matcher(handle, world), logger: silentLogger }),
  ],
  timing: [{}, () => timing()],
  customTimeout: [{ ms: oneOf(0, 5, 12, 30, 1e6) }, ({ ms }) => customTimeout(ms)],
  customRetry: [
    { retries: between(1, 2), delayMs: ms, handle: manner },
    (settings, world) => customRetry({ ...settings, handle: matcher(settings.handle, world) }),
  ],
  injectLatency: [{ ms }, (settings) => injectLatency(settings)],
  injectError: [
    { enabled: oneOf('sync', 'slow') },
    ({ enabled }, world) =>
      injectError({
        error: 'injected',
        enabled: world.callback(enabled, ({ attempt }) => attempt === 2),
      }),
  ],
};

/** The kinds that cancel, repeat or share work meet in the most ways, and so come up most. */
const OFTEN = ['retry', 'hedge', 'circuitBreaker', 'timeout', 'bulkhead', 'cache'];

export const layer = fc.oneof(
  ...Object.entries(KINDS).map(([kind, [settings]]) => ({
    weight: OFTEN.includes(kind) ? 3 : 1,
    arbitrary: shape({
      kind: fc.constant(kind),
      settings: shape(settings),
      holder: oneOf('none', 'none', 'none', 'partition', 'ref'),
    }),
  })),
);

export function build({ kind, settings, holder }, world) {
  const create = () => KINDS[kind][1](settings, world);
  if (holder === 'partition') return partition({ key: (context) => context.get('key'), create });
  return holder === 'ref' ? new PolicyRegistry().set('it', create()).ref('it') : create();
}
