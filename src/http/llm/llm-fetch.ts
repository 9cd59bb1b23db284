import {
  check,
  isObject,
  isThenable,
  OBJECT,
  type AnyPolicy,
  type Outcome,
} from '../../engine/index.js';
import { responseInfoOf } from '../../faults/response-info.js';
import { retryAfterOf } from '../../faults/retry-after.js';
import { handleTransientHttp } from '../../faults/transient.js';
import { retryBudget } from '../../policies/overload/retry-budget.js';
import { exponentialBackoff } from '../../policies/retry/backoff.js';
import {
  makeFetch,
  type ResilientFetch,
  type ResilientFetchOptions,
} from '../fetch/resilient-fetch.js';
import type { HttpStreamOptions } from '../options.js';
import { standardLayers } from '../standard-policy.js';
import { STANDARD_RULES, type StandardHttpPolicyOptions } from '../standard/options.js';
import { recoverResponse } from './failed-attempt.js';
import { attachModel } from './request-model.js';
import { LlmTransport } from './transport.js';

/** The options of `resilientFetch` and, unless `policy` is given, those of `standardHttpPolicy`. */
export interface LlmFetchOptions extends ResilientFetchOptions, StandardHttpPolicyOptions {}

/** The same as the default timeout of the OpenAI and Anthropic SDKs. */
const ATTEMPT_MS = 600_000;

/** A model may think for minutes between two events. */
const IDLE_MS = 300_000;

/**
 * A resilient fetch with defaults for model APIs. Give it to an SDK, and turn off the SDK's own
 * retries.
 */
export function llmFetch(options: LlmFetchOptions = {}): ResilientFetch {
  const given = Object.entries(check('llmFetch', 'options', options, OBJECT)).filter(
    ([, value]) => value !== undefined,
  );
  const fetchOptions: LlmFetchOptions = Object.fromEntries(given);
  const { canRepeat = true, stream = !fetchOptions.buffer } = fetchOptions;
  const settings: ResilientFetchOptions = {
    ...fetchOptions,
    // Repeating a completion only costs money, so the providers' own SDKs repeat every request.
    canRepeat:
      typeof canRepeat === 'function' ? (request) => canRepeat(request) ?? true : canRepeat,
    stream: withIdleLimit(stream),
  };
  return makeFetch('llmFetch', settings, {
    _defaultPolicy: { _rules: STANDARD_RULES, _create: llmPolicy },
    _prepare: attachModel,
    _Transport: LlmTransport,
    _recover: recoverResponse,
  });
}

function withIdleLimit(stream: boolean | HttpStreamOptions): boolean | HttpStreamOptions {
  if (stream === true) return { idleMs: IDLE_MS };
  // A promise is passed on as it is, to be refused.
  return isObject(stream) && !isThenable(stream)
    ? { ...stream, idleMs: stream.idleMs ?? IDLE_MS }
    : stream;
}

/**
 * The adaptive rate limit's `read` option. If a refusal says not to retry and names no wait,
 * sending more slowly would not help. It is ignored, so that it does not delay other callers.
 */
function ignorePermanentRefusal(outcome: Outcome): { refused: false } | undefined {
  const isFinal = responseInfoOf(outcome)?.header('x-should-retry') === 'false';
  return isFinal && retryAfterOf(outcome) === undefined ? { refused: false } : undefined;
}

function llmPolicy(overrides: StandardHttpPolicyOptions): AnyPolicy {
  const { retry = {}, attemptTimeout = {}, adaptiveRateLimit = true } = overrides;
  const limitOptions = adaptiveRateLimit === true ? {} : adaptiveRateLimit;
  const retryDefaults = {
    retries: 2,
    delayMs: exponentialBackoff({ baseMs: 500, maxMs: 8_000, jitter: 'equal' }),
    budget: retryBudget(),
  };
  // These APIs use 409 for a lock that timed out, which is worth a retry.
  const transient = handleTransientHttp<Response>().orResult(
    ({ status, headers }) => status === 409 && headers.get('x-should-retry') !== 'false',
  );
  const retries = typeof retry === 'number' ? { retries: retry } : retry;
  const layerOptions = {
    ...overrides,
    adaptiveRateLimit: isObject(limitOptions)
      ? { read: ignorePermanentRefusal, ...limitOptions }
      : limitOptions,
    retry: isObject(retries) ? { ...retryDefaults, ...retries } : retries,
    attemptTimeout: isObject(attemptTimeout)
      ? { ms: ATTEMPT_MS, ...attemptTimeout }
      : attemptTimeout,
    ...(attemptTimeout === false && { totalTimeout: overrides.totalTimeout ?? 3 * ATTEMPT_MS }),
  };
  return standardLayers(layerOptions, transient);
}
