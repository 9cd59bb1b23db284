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
  /** A key is shown and kept. With a secret salt, it tells nothing of the credential. */
  #salts: number[] | undefined;
  /** The headers that `beforeAttempt` made, by the layer that is about to pick its limiter. */
  readonly #preparedHeaders = new WeakMap<CallContext, Headers>();
  /** A client's tokens come and go, but all are of one account. */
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
    // Drawn in a call, since Cloudflare Workers allows no random number while a program starts.
    this.#salts ??= Array.from({ length: 2 }, () => Math.floor(Math.random() * 2 ** 32));
    return `${origin} #${this.#salts.map((salt) => digest(text, salt)).join('')}`;
  }
}

/** Not `crypto.subtle`, which is asynchronous, and missing from React Native and plain HTTP pages. */
function digest(text: string, salt: number): string {
  let hash = salt;
  for (let i = 0; i < text.length; i++) {
    hash = Math.imul(hash ^ text.charCodeAt(i), 0x9e3779b1);
    hash = (hash ^ (hash >>> 15)) + salt;
  }
  return (hash >>> 0).toString(16).padStart(8, '0');
}
