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
import { attemptDeadline } from './deadline.js';
import { storeResponse, type Content } from './entry.js';
import type { Load, Loaded } from './load.js';
import type { CacheOptions, CacheSettings } from './options.js';
import { holdsReadOnce } from './read-once.js';
import { isDefinite, isShareable, isStorable, OUTAGE } from './responses.js';

/** How a load ended, and what that means for the key's entry. */
export interface Verdict extends Loaded {
  /** How long to keep its content, if at all. */
  readonly _ttlMs?: number;
  /** Whether it shows that the old entry no longer holds. */
  readonly _definite?: boolean;
}

/** Less than zero is the time left of something that has expired already. */
const LIFETIME = numberRule('a number', (ms) => !Number.isNaN(ms));

/** Judges a load's outcome, and makes it fit for storing and sharing if it is. */
export async function verdictOn(
  load: Load,
  outcome: Outcome,
  settings: CacheSettings,
  judge: FailurePredicate | undefined,
  shouldCache: CacheOptions['shouldCache'],
): Promise<Verdict> {
  if (load._scope.aborted) return { _outcome: outcome };
  const context = load._context;
  const value = errorOrValue(outcome);
  const answer = responseInfoOf(outcome);
  const fault = await judge?.matches(outcome);
  const genuine = !fault && !dependsOnFallback(context);
  // An error that holds no answer counts only if the user's `handle` has said that it is no fault.
  const informs = !OUTAGE.matches(outcome) || (!!judge && !rejectionName(value));
  const definite = genuine && informs && (!answer || isDefinite(answer));
  // Written out, because a spread that adds a key costs Node 20 over a microsecond.
  const shared = (content?: Content, ttlMs?: number): Verdict => ({
    _outcome: outcome,
    _fault: fault,
    _definite: definite,
    _content: content,
    _ttlMs: ttlMs,
  });
  const unshared = { _outcome: outcome, _fault: fault, _definite: definite, _unshared: true };

  const response = !outcome.threw && isResponse(value) ? value : undefined;
  if (response ? !canCopy(response) || response.bodyUsed : holdsReadOnce(value)) return unshared;

  const loaded = { value, context };
  const wanted =
    genuine && !outcome.threw && (shouldCache ? await shouldCache(loaded) : isStorable(answer));
  const ttlMs = wanted
    ? Math.max(0, resolveOption('cache', 'ttlMs', settings.ttlMs, loaded, LIFETIME))
    : 0;
  if (!ttlMs && !isShareable(answer)) return unshared;
  const asker = load._lookup._asker;
  if (answer && asker && !asker._mayShare(answer, value, ttlMs > 0)) return unshared;
  if (outcome.threw) return shared();
  if (!response) return shared({ value }, ttlMs);
  if (!ttlMs && load._waiters.size < 2) return unshared;

  const { maxResponseBytes } = settings;
  const patience = new CancelScope();
  const stopTimer = startWaitLimit(attemptDeadline(context) - now(), () =>
    patience._abort(undefined),
  );
  const read = await capture(readBody(response, maxResponseBytes, load._scope, patience));
  stopTimer?.();
  if (read.threw) {
    const failure = await verdictOn(load, read, settings, judge, shouldCache);
    // A 404 says that the resource is gone, whatever becomes of its body.
    return definite && !response.ok ? { _outcome: read, _definite: true } : failure;
  }
  const body = read.value as Uint8Array | ReadableStream;
  if (!('getReader' in body) && body.length <= maxResponseBytes) {
    return shared({ response: storeResponse(response, body) }, ttlMs);
  }
  const rest = { ...unshared, _outcome: returned(copyResponse(response, body as BodyInit)) };
  // A success that stalls is an outage, which the old entry may cover.
  const stalled = response.ok && patience.aborted;
  return stalled ? { ...rest, _fault: true, _definite: false } : rest;
}
