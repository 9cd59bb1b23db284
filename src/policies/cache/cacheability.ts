import {
  CancelScope,
  capture,
  dependsOnFallback,
  errorOrValue,
  isResponse,
  now,
  numberRule,
  rejectionName,
  resolveOption,
  returned,
  startWaitLimit,
  type FailurePredicate,
  type Outcome,
} from '../../engine/index.js';
import { canCopy, copyResponse, readBody } from '../../faults/response-copy.js';
import { responseInfoOf } from '../../faults/response-info.js';
import { attemptDeadline } from './attempt-deadline.js';
import { storeResponse, type CachedContent } from './entry.js';
import type { CacheOptions, CacheSettings } from './options.js';
import { holdsReadOnce } from './read-once.js';
import { isDefinitive, isShareable, isStorable, OUTAGE } from './response-rules.js';
import type { Load, LoadResult } from './single-flight.js';

/** How a load ended, and what that means for the key's entry. */
export interface Cacheability extends LoadResult {
  /** For how long to store the content. With 0 or nothing, it is not stored. */
  readonly _ttlMs?: number;
  /**
   * Whether the outcome says what the resource is now, so that an expired entry must not be served
   * any more. A 404 is definitive, and a 503 is not.
   */
  readonly _isDefinitive?: boolean;
}

/** A `ttlMs` function may return a negative number, as the time left of something expired. */
const LIFETIME = numberRule('a number', (ms) => !Number.isNaN(ms));

/**
 * Decides whether a load's outcome may be stored, and whether it may be shared with the calls that
 * joined the load. A `Response` body can be read only once, so one that is to be stored or shared
 * is read into memory here.
 */
export async function cacheabilityOf(
  load: Load,
  outcome: Outcome,
  settings: CacheSettings,
  failurePredicate: FailurePredicate | undefined,
  shouldCache: CacheOptions['shouldCache'],
): Promise<Cacheability> {
  if (load._scope.aborted) return { _outcome: outcome };
  const context = load._context;
  const value = errorOrValue(outcome);
  const responseInfo = responseInfoOf(outcome);
  const isFault = await failurePredicate?.matches(outcome);
  const isGenuine = !isFault && !dependsOnFallback(context);
  // An error without a response, such as a failed connection, usually says nothing about the
  // resource. It does only if the user's `handle` leaves it out and it is not a policy's rejection.
  const describesResource =
    !OUTAGE.matches(outcome) || (!!failurePredicate && !rejectionName(value));
  const isDefinitiveOutcome =
    isGenuine && describesResource && (!responseInfo || isDefinitive(responseInfo));
  // The fields are written out, because a spread that adds a key takes over a microsecond on Node
  // 20.
  const shared = (content?: CachedContent, ttlMs?: number): Cacheability => ({
    _outcome: outcome,
    _isFault: isFault,
    _isDefinitive: isDefinitiveOutcome,
    _content: content,
    _ttlMs: ttlMs,
  });
  const starterOnly: Cacheability = {
    _outcome: outcome,
    _isFault: isFault,
    _isDefinitive: isDefinitiveOutcome,
    _starterOnly: true,
  };

  const response = !outcome.threw && isResponse(value) ? value : undefined;
  if (response ? !canCopy(response) || response.bodyUsed : holdsReadOnce(value)) return starterOnly;

  const loaded = { value, context };
  const shouldStore =
    isGenuine &&
    !outcome.threw &&
    (shouldCache ? await shouldCache(loaded) : isStorable(responseInfo));
  const ttlMs = shouldStore
    ? Math.max(0, resolveOption('cache', 'ttlMs', settings.ttlMs, loaded, LIFETIME))
    : 0;
  if (!ttlMs && !isShareable(responseInfo)) return starterOnly;
  const variant = load._lookup._variant;
  if (responseInfo && variant && !variant._mayShare(responseInfo, value, ttlMs > 0))
    return starterOnly;
  if (outcome.threw) return shared();
  if (!response) return shared({ value }, ttlMs);
  // There is no need to buffer a body that will not be stored and has at most one reader.
  if (!ttlMs && load._waiters.size < 2) return starterOnly;

  const { maxResponseBytes } = settings;
  const readDeadline = new CancelScope();
  const stopTimer = startWaitLimit(attemptDeadline(context) - now(), () =>
    readDeadline._abort(undefined),
  );
  const read = await capture(readBody(response, maxResponseBytes, load._scope, readDeadline));
  stopTimer?.();
  if (read.threw) {
    const failure = await cacheabilityOf(load, read, settings, failurePredicate, shouldCache);
    // A 404 says that the resource is gone, whatever becomes of its body.
    return isDefinitiveOutcome && !response.ok ? { _outcome: read, _isDefinitive: true } : failure;
  }
  const body = read.value as Uint8Array | ReadableStream;
  if (!('getReader' in body) && body.length <= maxResponseBytes) {
    return shared({ response: storeResponse(response, body) }, ttlMs);
  }
  // The body is too large or too slow. The starter gets a response that replays what was read, and
  // then streams the rest.
  const partlyRead = {
    ...starterOnly,
    _outcome: returned(copyResponse(response, body as BodyInit)),
  };
  // A successful response whose body stalls counts as an outage, so a stale entry may be served.
  const stalled = response.ok && readDeadline.aborted;
  return stalled ? { ...partlyRead, _isFault: true, _isDefinitive: false } : partlyRead;
}
