// A server usually grants a quota to each account, so the standard policy keeps a separate adaptive
// rate limit for each origin and credential. The model of an `llmFetch` request and the user's `key`
// divide an account further. This file works out which limit a request belongs to.
import {
  getAttribute,
  intercept,
  isThenable,
  toCallContext,
  untilAborted,
  type AnyPolicy,
  type CallContext,
  type Context,
  type Next,
  type PolicyRun,
} from '../../engine/index.js';
import { digest } from '../../policies/rate-limit/adaptive/digest.js';
import { keyOfCall, type KeyFunction } from '../../policies/rate-limit/adaptive/keyed-limits.js';
import { ATTEMPT_HEADERS } from '../attempt-headers.js';
import { credentialsIn } from '../credentials.js';
import { outgoingRequestOf } from '../request.js';
import { DescribedPartition } from './described-partition.js';

/** Keeps one limiter for each origin, credential, model and `key`. */
export function perAccount(create: () => AnyPolicy, key: KeyFunction | undefined): AnyPolicy {
  const accounts = new AccountKeys(key);
  const quotas = new DescribedPartition({
    name: 'quotas',
    key: (context) => accounts._keyOf(context),
    create,
  });
  intercept(quotas, (run) => (next, context) => accounts._prepareAndRun(run, next, context));
  return quotas;
}

class AccountKeys {
  /**
   * Partition keys are kept in memory and shown to users. They hold only a digest with these secret
   * salts, so that they reveal no credential and no part of a request, and are always short.
   */
  #salts: number[] | undefined;
  /**
   * The headers that `beforeAttempt` made, keyed by the context that is about to pick a limiter.
   */
  readonly #preparedHeaders = new WeakMap<CallContext, Headers>();
  /** An id for each client's token cache. Its tokens change, but all belong to one account. */
  readonly #clientIds = new WeakMap<object, number>();
  #clientCount = 0;

  constructor(private readonly _userKey: KeyFunction | undefined) {}

  /** Waits for the request's model first, if that is in a body which must be read. */
  _prepareAndRun(run: PolicyRun, next: Next, context: CallContext): Promise<unknown> {
    const model = outgoingRequestOf(context)?._model?.();
    if (!isThenable(model)) return this.#prepareHeadersAndRun(run, next, context);
    return Promise.resolve(untilAborted(context._scope, model)).then(() => {
      context._throwIfAborted();
      return this.#prepareHeadersAndRun(run, next, context);
    });
  }

  /** Runs `beforeAttempt` first, if there is one, since it may add the credential. */
  #prepareHeadersAndRun(run: PolicyRun, next: Next, context: CallContext): Promise<unknown> {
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
    const userKey = this._userKey ? [`key ${keyOfCall(this._userKey, context)}`] : [];
    if (!request) return this.#keyFrom('', userKey);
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
    const model = request._model?.();
    if (typeof model === 'string') credentials.push(`model ${model}`);
    return this.#keyFrom(origin, [...credentials, ...userKey]);
  }

  #keyFrom(origin: string, parts: string[]): string {
    const text = parts.join('\n');
    if (!text) return origin;
    // The salts are drawn on first use, because Cloudflare Workers forbids random numbers at
    // startup.
    this.#salts ??= Array.from({ length: 2 }, () => Math.floor(Math.random() * 2 ** 32));
    return `${origin} #${this.#salts.map((salt) => digest(text, salt)).join('')}`;
  }
}
