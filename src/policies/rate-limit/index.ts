export { rateLimit, type RateLimitOptions } from './rate-limit.js';
export {
  adaptiveRateLimit,
  type AdaptiveRateLimitOptions,
} from './adaptive/adaptive-rate-limit.js';
export type { QuotaReading } from './adaptive/response-signals.js';
