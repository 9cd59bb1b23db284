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
  /** How long to keep its content, if at all. */
  readonly _ttlMs?: number;
  /** Whether it shows that the old entry no longer holds. */
  readonly _isDefinitive?: boolean;
}

/** Less than zero is the time left of something that has expired already. */
const LIFETIME = numberRule('a number', (ms) => !Number.isNaN(ms));

/** Judges a load's outcome, and makes it fit for storing and sharing if it is. */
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
  // An error that holds no answer counts only if the user's `handle` has said that it is no fault.
  const describesResource =
    !OUTAGE.matches(outcome) || (!!failurePredicate && !rejectionName(value));
  const isDefinitiveOutcome =
    isGenuine && describesResource && (!responseInfo || isDefinitive(responseInfo));
  // Written out, because a spread that adds a key costs Node 20 over a microsecond.
  const shared = (content?: CachedContent, ttlMs?: number): Cacheability => ({
    _outcome: outcome,
    _isFault: isFault,
    _isDefinitive: isDefinitiveOutcome,
    _content: content,
    _ttlMs: ttlMs,
  });
  const starterOnly = {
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
  const partlyRead = {
    ...starterOnly,
    _outcome: returned(copyResponse(response, body as BodyInit)),
  };
  // A success that stalls is an outage, which the old entry may cover.
  const stalled = response.ok && readDeadline.aborted;
  return stalled ? { ...partlyRead, _isFault: true, _isDefinitive: false } : partlyRead;
}
