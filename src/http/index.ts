export type { AuthOptions } from './auth.js';
export { httpCacheKey } from './cache-key.js';
export {
  resilientFetch,
  type ResilientFetch,
  type ResilientFetchOptions,
  type ResilientRequestInit,
} from './fetch/resilient-fetch.js';
export { llmFetch, type LlmFetchOptions } from './llm/llm-fetch.js';
export type { HttpAttempt, HttpStreamOptions } from './options.js';
export { requestOf, type HttpRequest } from './request.js';
export { standardHttpPolicy } from './standard-policy.js';
export type { StandardHttpPolicyOptions } from './standard/options.js';
export type { HttpFailoverOptions } from './standard/origin-failover.js';
