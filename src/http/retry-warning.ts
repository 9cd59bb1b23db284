// A retry with no `handle` retries errors only, and a client gives it a 503 as a result. That is
// easy to miss until the first outage, so the client says so once. It works this out after the call,
// from the contexts that the send ran in. The retry itself takes no part, so a healthy call and a
// program with no client pay nothing.
import type { FailoverAttempt } from '../compose/failover/attempt.js';
import {
  allows,
  getAttribute,
  getProperty,
  isFallbackResult,
  MATCHER,
  returned,
  type CallContext,
  type PolicyBase,
} from '../engine/index.js';
import { handleTransientHttp } from '../faults/transient.js';
import { SELECTED_POLICY } from './policy-selector.js';
import type { TransportResponse } from './transport.js';

/** A response with a failing status, and the context in which its request was sent. */
export interface FailedSend {
  readonly _response: TransportResponse;
  readonly _context: CallContext;
}

/** Warns, once for a client, of a retry that let a transient response pass for want of a `handle`. */
export class RetryWarning {
  readonly #owner: string;
  readonly #policy: PolicyBase;
  #hasWarned = false;

  constructor(owner: string, policy: PolicyBase) {
    this.#owner = owner;
    this.#policy = policy;
  }

  /** `send` is the last that a call made, and `result` is what that call returns. */
  _check({ _response: response, _context: context }: FailedSend, result: unknown): void {
    if (this.#hasWarned || !handleTransientHttp().matches(returned(response))) return;
    const contexts = contextsAround(context);
    const layers = layersOf(this.#policy, pickedIn(contexts));
    const retries = layers.filter(isRetry);
    // Another retry looks at responses, so the user has decided which of them to retry.
    if (retries.some(checksResults)) return;
    const retry = retries.filter((one) => lacksHandle(one, context.attempt)).pop();
    if (!retry) return;
    if (getProperty(result, 'status') !== response.status) {
      // Something replaced the response. The retry saw it only if that was a fallback outside.
      const inside = layers.slice(layers.lastIndexOf(retry));
      if (inside.some(mayReplaceResult) || !contexts.some(isFallbackResult)) return;
    }
    this.#hasWarned = true;
    console.warn(
      `lorikeet: ${this.#owner} did not retry a ${response.status} response, because the policy ` +
        `${JSON.stringify(retry.name)} has no handle option and so retries only thrown errors. ` +
        `Write ${retry._kind}({ handle: handleTransientHttp() }). Any handle silences this warning.`,
    );
  }
}

const isRetry = ({ _kind: kind }: PolicyBase): boolean =>
  kind === 'retry' || kind === 'waitAndRetry';

const checksResults = (policy: PolicyBase): boolean => !!policy._failurePredicate?._checksResults;

/** Whether a `handle` is all that kept this retry from following that attempt with another. */
const lacksHandle = (retry: PolicyBase, attempt: number): boolean =>
  !!retry._failurePredicate &&
  !allows(MATCHER, retry._failurePredicate) &&
  attempt <= (retry._settings.retries as number);

/** Breakers, throttles and adaptive bulkheads check a result only to count it. */
const mayReplaceResult = (policy: PolicyBase): boolean =>
  checksResults(policy) && !/breaker$|^adaptive/i.test(policy._kind);

const contextsAround = (context: CallContext | undefined): CallContext[] =>
  context ? [context, ...contextsAround(context._outer)] : [];

/** The policies that a `policy` function, a partition or a failover picked for these contexts. */
const pickedIn = (contexts: CallContext[]): unknown[] =>
  contexts.flatMap((context) => [
    getAttribute(context, SELECTED_POLICY),
    getProperty(context._container, '_policy'),
    (context._container as Partial<FailoverAttempt> | undefined)?._targetState?._policy,
  ]);

/** The policies that a call went through, outermost first. */
function layersOf(policy: PolicyBase, picked: unknown[]): PolicyBase[] {
  const all = policy._inner();
  // A wrap runs all of its policies, and a registry's ref has only one.
  const entered =
    'policies' in policy || all.length === 1 ? all : all.filter((one) => picked.includes(one));
  return [policy, ...entered.flatMap((one) => layersOf(one, picked))];
}
