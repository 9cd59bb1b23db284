import {
  adaptiveBulkhead,
  adaptiveRateLimit,
  adaptiveThrottle,
  bulkhead,
  cache,
  circuitBreaker,
  definePolicy,
  dependencyCall,
  failover,
  fallback,
  gate,
  hedge,
  logging,
  noOp,
  partition,
  PolicyRegistry,
  rateLimit,
  retry,
  retryBudget,
  timeout,
  timing,
  waitAndRetry,
  wrap,
} from 'lorikeet';
import { injectBehavior, injectError, injectLatency, injectResult } from 'lorikeet/chaos';
import { vi } from 'vitest';
import { customRetry, customTimeout } from './custom-policies.js';

export const INJECTED = new Error('injected');
export const silentLogger = { debug() {}, info() {}, warn() {}, error() {} };
const MINUTE = 60_000;

// A model says what a policy should do for one call at a time. `inside()` gives `{ value }` or
// `{ error }`, and `emit(type)` stands for an event.
const passes = (inside) => inside();
const emitsFirst = (type) => (inside, emit) => (emit(type), inside());
const emitsLast = (type, when) => (inside, emit) => {
  const outcome = inside();
  if (when(outcome)) emit(type);
  return outcome;
};
const failed = (outcome) => 'error' in outcome;
const always = () => true;

/** Tries once more. When both fail, a retry gives the last error and a hedge the first. */
const repeats =
  (type, giveUpType = 'give-up') =>
  (inside, emit) => {
    const first = inside();
    if (!failed(first)) return first;
    emit(type);
    const second = inside();
    if (!failed(second)) return second;
    emit(giveUpType);
    return type === 'hedge' ? first : second;
  };

/**
 * Every kind of policy, with settings under which one call meets no limit.
 * `walksAway`: a cancelled call rejects without waiting for what is inside.
 * `stub`: nothing inside it runs.
 */
export const CATALOGUE = Object.entries({
  retry: { make: () => retry(1), model: repeats('retry') },
  waitAndRetry: { make: () => waitAndRetry({ delayMs: [10] }), model: repeats('retry') },
  'retry with a budget': {
    make: () => retry({ retries: 1, budget: retryBudget() }),
    model: repeats('retry'),
  },
  hedge: { make: () => hedge({ delayMs: MINUTE }), model: repeats('hedge') },
  circuitBreaker: { make: () => circuitBreaker() },
  'pessimistic timeout': { make: () => timeout(MINUTE), walksAway: true },
  'optimistic timeout': { make: () => timeout({ ms: MINUTE, strategy: 'optimistic' }) },
  bulkhead: { make: () => bulkhead({ limit: 2, queue: 2 }) },
  rateLimit: { make: () => rateLimit({ limit: 100, perMs: 1000, queue: 2 }) },
  adaptiveBulkhead: { make: () => adaptiveBulkhead() },
  adaptiveRateLimit: { make: () => adaptiveRateLimit() },
  gate: { make: () => gate() },
  failover: {
    make: () => failover({ targets: ['a', 'b'] }),
    model(inside, emit) {
      const served = () => emitsLast('served', (outcome) => !failed(outcome))(inside, emit);
      return repeats('failover')(served, emit);
    },
  },
  adaptiveThrottle: { make: () => adaptiveThrottle() },
  fallback: {
    make: () => fallback({ value: 'substitute' }),
    model(inside, emit) {
      const outcome = inside();
      if (!failed(outcome)) return outcome;
      emit('fallback');
      return { value: 'substitute', substitute: true };
    },
  },
  cache: {
    make: () => cache({ ttlMs: MINUTE }),
    walksAway: true,
    model(inside, emit) {
      emit('cache-miss');
      return emitsLast('cache-put', (end) => !failed(end) && !end.substitute)(inside, emit);
    },
  },
  noOp: { make: () => noOp() },
  wrap: { make: () => wrap(noOp(), noOp()) },
  partition: { make: () => partition({ key: () => 'tenant', create: () => bulkhead(2) }) },
  'registry ref': { make: () => new PolicyRegistry().set('slots', bulkhead(2)).ref('slots') },
  definePolicy: {
    make: () =>
      definePolicy({ kind: 'own', run: (next) => next({ signal: new AbortController().signal }) }),
  },
  'custom timeout': { make: () => customTimeout(MINUTE), walksAway: true },
  'custom retry': {
    make: () => customRetry({ retries: 1, delayMs: 10 }),
    model: repeats('custom', 'custom'),
  },
  logging: { make: () => logging({ logger: silentLogger }), model: emitsLast('custom', failed) },
  timing: { make: () => timing(), model: emitsLast('custom', always) },
  dependencyCall: {
    make: () => dependencyCall({ name: 'call', execute() {}, timeoutMs: MINUTE }).policy,
    walksAway: true,
    model: emitsLast('dependency-call', always),
  },
  injectLatency: { make: () => injectLatency({ ms: 5 }), model: emitsFirst('inject') },
  injectBehavior: {
    make: () => injectBehavior({ async action() {} }),
    model: emitsFirst('inject'),
  },
  injectError: {
    make: () => injectError({ error: INJECTED }),
    stub: true,
    model: (_inside, emit) => (emit('inject'), { error: INJECTED }),
  },
  injectResult: {
    make: () => injectResult({ value: 'injected' }),
    stub: true,
    model: (_inside, emit) => (emit('inject'), { value: 'injected', substitute: true }),
  },
}).map(([name, entry]) => ({ name, model: passes, walksAway: false, stub: false, ...entry }));

/** Those that run what is inside them. */
export const RUNNERS = CATALOGUE.filter((entry) => !entry.stub);

/** What is still held once every call has ended: timers, slots, places in a queue, loads. */
export function leftovers(policy) {
  const held = ({ name, state, policies }) => [
    ...['active', 'queued', 'loading'].filter((key) => state[key]).map((key) => `${name}.${key}`),
    ...(state.targets ?? []).filter(({ active }) => active).map(() => `${name}.target`),
    ...policies.flatMap(held),
  ];
  return [...held(policy.describe()), ...Array(vi.getTimerCount()).fill('timer')];
}
