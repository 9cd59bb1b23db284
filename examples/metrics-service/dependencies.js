// The shop's dependencies, each with its own policies. Stand-ins take the place of real servers,
// and each has a weakness, so that the metrics have something to show.
import {
  bulkhead,
  cache,
  circuitBreaker,
  consecutiveFailures,
  dependencyCall,
  failover,
  gate,
  rateLimit,
  sleep,
  timeout,
  waitAndRetry,
  wrap,
} from 'lorikeet';

const PRICES = new Map([
  ['tea', 4],
  ['teapot', 25],
]);

// This database drops every third query. Retries hide that from the callers.
let priceQueries = 0;
export const getPrice = dependencyCall({
  name: 'prices',
  async execute(item) {
    if (++priceQueries % 3 === 0) throw new Error('connection lost');
    return PRICES.get(item) ?? null;
  },
  fallback: () => null,
  policy: wrap(waitAndRetry({ retries: 2 }), circuitBreaker(), bulkhead({ limit: 10, queue: 100 })),
});

// The first warehouse is down. Its circuit opens, and the second serves the calls.
const warehouses = failover({ targets: ['north', 'south'], nameOf: (name) => name });
export const getStock = dependencyCall({
  name: 'stock',
  async execute(item, context) {
    await sleep(20, context);
    if (warehouses.targetOf(context) === 'north') throw new Error('connection refused');
    return PRICES.has(item) ? 12 : 0;
  },
  policy: warehouses,
});

// This service hangs on an item that it does not know. Its other answers are cached.
export const getReviews = dependencyCall({
  name: 'reviews',
  async execute(item, context) {
    await sleep(PRICES.has(item) ? 30 : 60_000, context);
    return [`A fine ${item}.`];
  },
  fallback: () => [],
  policy: wrap(cache({ ttlMs: 1_000 }), waitAndRetry({ delayMs: [50] }), timeout(100)),
});

// This service is down, so its circuit opens and the callers get no suggestions.
export const getSuggestions = dependencyCall({
  name: 'suggestions',
  execute: () => Promise.reject(new Error('connection refused')),
  fallback: () => [],
  policy: circuitBreaker({ trip: consecutiveFailures(5) }),
});

// The payment provider is slow and has a quota, so in a rush orders queue and some are rejected.
export const checkout = gate({ name: 'checkout' });
export const placeOrder = dependencyCall({
  name: 'orders',
  async execute(item, context) {
    await sleep(400, context);
    return `One ${item} is on its way.`;
  },
  policy: wrap(
    checkout,
    rateLimit({ limit: 6, perMs: 1_000, queue: 6 }),
    bulkhead({ limit: 2, queue: 6 }),
  ),
});
