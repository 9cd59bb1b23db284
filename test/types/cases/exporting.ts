// A library that exports what these return must be able to name its type in its own declarations.
import * as lorikeet from 'lorikeet';

export const policies = {
  adaptiveRateLimit: lorikeet.adaptiveRateLimit(),
  adaptiveBulkhead: lorikeet.adaptiveBulkhead(),
  breaker: lorikeet.circuitBreaker(),
  bulkhead: lorikeet.bulkhead(1),
  cache: lorikeet.cache({ ttlMs: 1 }),
  failover: lorikeet.failover({ targets: [{ id: 0 }] }),
  gate: lorikeet.gate(),
  hedge: lorikeet.hedge({ delayMs: 1 }),
  rateLimit: lorikeet.rateLimit({ limit: 1, perMs: 1 }),
  wrap: lorikeet.wrap(lorikeet.fallback({ value: { id: 0 } }), lorikeet.retry()),
};

export const parts = {
  backoff: lorikeet.exponentialBackoff(),
  decorator: lorikeet.usePolicy(policies.wrap),
  fetch: lorikeet.llmFetch(),
  matcher: lorikeet.handle(Error).orResult((count: number) => count < 0),
  percentile: lorikeet.percentile(0.95),
  provider: lorikeet.memoryCache(),
  trip: lorikeet.failureRate(),
};

export const results = {
  captured: policies.wrap.executeAndCapture(() => 1),
  description: policies.wrap.describe(),
  found: lorikeet.policiesIn(policies.wrap, 'circuitBreaker'),
  foundAll: lorikeet.policiesIn(policies.wrap),
  snapshot: policies.breaker.snapshot(),
  stream: lorikeet.executeStream(policies.gate, () => new ReadableStream<number>()),
};

// Every event, once narrowed, and the parts of options that users pass around.
export const notRetry = (event: lorikeet.PolicyEvent) => (event.type === 'retry' ? null : event);
export const onlyRetry = (event: lorikeet.PolicyEvent) => (event.type === 'retry' ? event : null);
export const authOf = (options: lorikeet.ResilientFetchOptions) => options.auth;
export const hookOf = (options: lorikeet.ResilientFetchOptions) => options.beforeAttempt;
