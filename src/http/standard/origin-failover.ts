import { attemptAround } from '../../compose/failover/attempt.js';
import { createFailover } from '../../compose/failover/failover.js';
import { FAILOVER_RULES, type FailoverOptions } from '../../compose/failover/options.js';
import { cannotResumeThere } from '../../compose/failover/ruling-out.js';
import {
  ANYTHING,
  BOOLEAN,
  BrokenCircuitError,
  checkOptions,
  IsolatedCircuitError,
  PolicyBase,
  RateLimitRejectedError,
  runPolicy,
  type AnyPolicy,
  type CallContext,
  type Matcher,
  type Next,
  type Rules,
} from '../../engine/index.js';
import { outgoingRequestOf, type OriginRouter } from '../request.js';
import { resumedVersionAt } from '../stream/body-reader.js';
import { isOrigin } from '../url.js';

/** The options of `failover`, with origins for targets. */
export interface HttpFailoverOptions<T = Response> extends Omit<
  FailoverOptions<string, T, AnyPolicy>,
  'targets'
> {
  /** Origins that serve the same paths, such as `'https://eu.example.com'`. */
  origins: readonly string[];
  /** Whether the caller's own credentials go to the other origins too. Default: false. */
  shareCredentials?: boolean;
}

const OWNER = 'standardHttpPolicy: failover';

/**
 * Checks and normalises the origins. An error names a bad one by its index, since it may hold a
 * password.
 */
function originsIn(given: unknown): string[] {
  if (!Array.isArray(given) || !given.length) {
    throw new TypeError(`${OWNER}: origins must be a list of one origin or more`);
  }
  const origins = Array.from(given, (origin: string, i) => {
    if (isOrigin(origin)) return new URL(origin).origin;
    throw new TypeError(
      `${OWNER}: origins[${i}] must be an origin such as "https://api.example.com", with no path, query or credentials`,
    );
  });
  const duplicate = origins.find((origin, i) => origins.indexOf(origin) < i);
  if (duplicate) throw new TypeError(`${OWNER}: origins has ${duplicate} twice`);
  return origins;
}

/**
 * If a request is for one of the origins, runs it through a failover among them. Any other request
 * passes straight through.
 */
export class OriginFailover extends PolicyBase implements OriginRouter {
  readonly _origins: ReadonlySet<string>;
  readonly _sharesCredentials: boolean;
  readonly #failover: PolicyBase;

  /** `transient` matches the faults, unless the options have a `handle`. */
  constructor(options: HttpFailoverOptions<never>, transient: Matcher<never>) {
    super('originFailover', undefined);
    const rules = Object.entries(FAILOVER_RULES).filter(([option]) => option !== 'targets');
    checkOptions(OWNER, options, {
      origins: ANYTHING,
      shareCredentials: BOOLEAN,
      ...Object.fromEntries(rules),
    } as Rules<typeof options>);
    const { origins, shareCredentials = false, handle, nameOf = String, ...rest } = options;
    const targets = originsIn(origins);
    this._origins = new Set(targets);
    this._sharesCredentials = shareCredentials;
    const faults = (handle ?? transient).orWhen(cannotResumeThere);
    this.#failover = createFailover(
      { ...rest, targets, nameOf, handle: faults },
      // A download is resumed where it began, since another mirror may have other validators.
      (context) => resumedVersionAt(context)?._origin,
    );
  }

  override _inner(): readonly PolicyBase[] {
    return [this.#failover];
  }

  /**
   * Extends the retry's matcher with two rejections that a wait can fix. Either every origin has
   * asked for a wait, or the chosen origin's circuit opened while the call was in its queue.
   */
  _orRetryableRejections<T>(transient: Matcher<T>): Matcher<T> {
    const isOriginCircuit = (error: BrokenCircuitError): boolean =>
      !(error instanceof IsolatedCircuitError) &&
      error.policy.startsWith(`${this.#failover.name}:`);
    return transient.or(RateLimitRejectedError).or(BrokenCircuitError, isOriginCircuit);
  }

  _originAt(context: CallContext): string | undefined {
    return attemptAround(context, this.#failover)?._target as string | undefined;
  }

  _run(next: Next, context: CallContext): Promise<unknown> {
    const request = outgoingRequestOf(context);
    if (!request || !this._origins.has(request._origin)) return next(context);
    request._router = this;
    return runPolicy(this.#failover, next, context);
  }
}
