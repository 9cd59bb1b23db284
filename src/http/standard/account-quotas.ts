// A server usually grants a quota to each account, so the standard policy keeps a separate adaptive
// rate limit for each origin and credential. This file works out which one a request belongs to.
import { partition } from '../../compose/partition.js';
import {
  getAttribute,
  intercept,
  requirePolicy,
  toCallContext,
  untilAborted,
  type AnyPolicy,
  type CallContext,
  type Context,
  type Next,
  type PolicyRun,
} from '../../engine/index.js';
import { ATTEMPT_HEADERS } from '../attempt-headers.js';
import { credentialsIn } from '../credentials.js';
import { outgoingRequestOf } from '../request.js';

/** Keeps one limiter for each origin and credential. */
export function perAccount(create: () => AnyPolicy): AnyPolicy {
  const accounts = new AccountKeys();
  const quotas = partition({ name: 'quotas', key: (context) => accounts._keyOf(context), create });
  intercept(
    requirePolicy('standardHttpPolicy', 'quotas', quotas),
    (run) => (next, context) => accounts._prepareAndRun(run, next, context),
  );
  return quotas;
}

class AccountKeys {
  /**
   * Partition keys are kept in memory and shown to users. They hold only a digest with these secret
   * salts, so that they do not reveal the credential.
   */
  #salts: number[] | undefined;
  /**
   * The headers that `beforeAttempt` made, keyed by the context that is about to pick a limiter.
   */
  readonly #preparedHeaders = new WeakMap<CallContext, Headers>();
  /** An id for each client's token cache. Its tokens change, but all belong to one account. */
  readonly #clientIds = new WeakMap<object, number>();
  #clientCount = 0;

  /** Runs `beforeAttempt` first, if there is one, since it may add the credential. */
  _prepareAndRun(run: PolicyRun, next: Next, context: CallContext): Promise<unknown> {
    const attemptHeaders = getAttribute(context, ATTEMPT_HEADERS);
    if (!attemptHeaders?._beforeAttempt) return run(next, context);
    const callContext = context._derive();
    return Promise.resolve(
      untilAborted(callContext._scope, attemptHeaders._prepare(callContext)),
    ).then((headers) => {
      callContext._throwIfAborted();
      this.#preparedHeaders.set(callContext, headers);
      return run(next, callContext);
    });
  }

  _keyOf(context: Context): string {
    const callContext = toCallContext(context);
    const request = outgoingRequestOf(context);
    if (!request) return '';
    const alternateOrigin = request._alternateOriginAt(callContext);
    const origin = alternateOrigin ?? request._origin;
    const headers = this.#preparedHeaders.get(callContext) ?? request._headersAt(alternateOrigin);
    const credentials = credentialsIn(
      alternateOrigin ? request._urlAt(alternateOrigin) : request._url(),
      headers,
    );
    const tokenCache = getAttribute(callContext, ATTEMPT_HEADERS)?._tokenCache;
    if (tokenCache?._appliesTo(origin) && !headers.has('authorization')) {
      if (!this.#clientIds.has(tokenCache)) this.#clientIds.set(tokenCache, ++this.#clientCount);
      credentials.push(`auth ${this.#clientIds.get(tokenCache)}`);
    }
    const text = credentials.join('\n');
    if (!text) return origin;
    // The salts are drawn on first use, because Cloudflare Workers forbids random numbers at
    // startup.
    this.#salts ??= Array.from({ length: 2 }, () => Math.floor(Math.random() * 2 ** 32));
    return `${origin} #${this.#salts.map((salt) => digest(text, salt)).join('')}`;
  }
}

/**
 * A fast 32-bit multiplicative hash, which is not cryptographic. `crypto.subtle` is not used
 * because it is asynchronous, and is missing from React Native and from pages served over plain
 * HTTP.
 */
function digest(text: string, salt: number): string {
  let hash = salt;
  for (let i = 0; i < text.length; i++) {
    hash = Math.imul(hash ^ text.charCodeAt(i), 0x9e3779b1);
    hash = (hash ^ (hash >>> 15)) + salt;
  }
  return (hash >>> 0).toString(16).padStart(8, '0');
}
