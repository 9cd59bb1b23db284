import { now } from '../../engine/index.js';
import { migrateQuota } from '../../policies/rate-limit/quota-migration.js';
import { quotaFor, type Quota, type QuotaSettings } from '../../policies/rate-limit/quota.js';
import type { RateLimitSettings } from '../../policies/rate-limit/rate-limit.js';
import type { RedisConnection } from '../connection.js';
import type { ScriptKeys } from '../keys.js';
import type { WhenDown } from '../options.js';
import {
  admitAll,
  decideLocally,
  entriesOf,
  START,
  type QuotaReply,
  type QuotaRequest,
} from './decide.js';
import { slidingWindowScript, tokenBucketScript } from './scripts.js';

export type SharedQuotaSettings = RateLimitSettings & {
  whenDown: WhenDown;
  localLimit: number | undefined;
};

/** When the calls that a reply admitted were charged. A refund finds its charge by this time. */
export interface QuotaCharge {
  /** On the monotonic clock. It is `-Infinity` for a call that was not charged. */
  readonly _at: number;
  /** On Redis's clock, in microseconds, if they were charged there. */
  readonly _redisUs?: number | undefined;
  /** Set if the calls must be rejected after all, because Redis is down and `whenDown` says so. */
  readonly _rejectedForOutage?: boolean;
}

type ChargedReply = QuotaReply & { readonly _charge: QuotaCharge };

/** The most charges that one command refunds. The rest go with the next. */
const MAX_REFUNDS = 500;

/**
 * How long spent quota counts: a sliding window's length, or the time that a bucket takes to fill.
 */
export const spanMsOf = ({ limit, perMs, burst = limit }: QuotaSettings): number =>
  (perMs * burst) / limit;

function localSettings({
  limit,
  perMs,
  burst,
  localLimit = limit,
}: SharedQuotaSettings): QuotaSettings {
  return { limit: localLimit, perMs, burst: burst && Math.ceil((burst * localLimit) / limit) };
}

/** The fleet's quota in Redis, with a local quota to fall back on while Redis is down. */
export class SharedQuota {
  /** The quota that was left, as of the last reply. */
  _available: number;
  /**
   * The fallback. It is also charged what Redis grants, or an outage would start with a full quota.
   */
  #local: Quota;
  /** What calls have cost beyond their estimates, and Redis has yet to be told. */
  #surcharge = 0;
  /** The refunds that have yet to be sent, by the `_redisUs` of the charge. */
  readonly #refunds = new Map<number, number>();
  #inUse = false;
  /**
   * The limit before a `reconfigure` that made it look further back. Redis has not kept the older
   * calls that the new limit should count, so the former one applies as well `_until` then.
   * `MigratingQuota` does the same in one process.
   */
  #former: { readonly _settings: QuotaSettings; readonly _until: number } | undefined;

  constructor(
    readonly _connection: RedisConnection,
    readonly _keys: ScriptKeys,
    readonly _settings: SharedQuotaSettings,
  ) {
    this._available = _settings.burst ?? _settings.limit;
    this.#local = quotaFor(localSettings(_settings));
  }

  get _hasCorrections(): boolean {
    return this.#surcharge > 0 || this.#refunds.size > 0;
  }

  /** Corrects what a call was charged. The correction goes to Redis with the next request. */
  _correct(change: number, charge: QuotaCharge): void {
    if (change > 0) {
      this.#surcharge += change;
      this.#spendLocally(change, now());
      return;
    }
    this.#local._refund(-change, charge._at, now());
    const us = charge._redisUs;
    if (us) this.#refunds.set(us, (this.#refunds.get(us) ?? 0) - change);
  }

  _applySettings(previous: SharedQuotaSettings): void {
    const settings = this._settings;
    const shape = ['limit', 'perMs', 'burst', 'localLimit'] as const;
    if (shape.every((key) => settings[key] === previous[key])) return;
    this.#local = migrateQuota(this.#local, localSettings(settings), now());
    const looksFurtherBack = settings.burst
      ? settings.limit / settings.perMs < previous.limit / previous.perMs
      : settings.perMs > previous.perMs;
    if (!looksFurtherBack || !this.#inUse) return;
    const stillInForce = this.#former && this.#former._until > now() ? this.#former : undefined;
    this.#former = {
      _settings: stillInForce?._settings ?? previous,
      _until: now() + spanMsOf(settings),
    };
  }

  /**
   * Has Redis decide a request, or follows `whenDown` if it is down. Never rejects. The pending
   * corrections go along, and are lost if Redis is down.
   */
  async _request(request: QuotaRequest): Promise<ChargedReply> {
    this.#inUse = true;
    const corrections = this.#takeCorrections();
    const shouldSend = this._connection._shouldSend(() => void this.#sendToRedis([], [0, 0]));
    const fromRedis = shouldSend ? await this.#sendToRedis(request, corrections) : undefined;
    const reply = fromRedis ?? this.#decideWithoutRedis(request);
    if (fromRedis) this.#spendLocally(grantedCost(fromRedis, request), fromRedis._charge._at);
    this._available = reply._available;
    return reply;
  }

  #decideWithoutRedis(request: QuotaRequest): ChargedReply {
    const { whenDown } = this._settings;
    const reply =
      whenDown === 'local'
        ? decideLocally(this.#local, this._settings, request)
        : admitAll(request);
    return { ...reply, _charge: { _at: now(), _rejectedForOutage: whenDown === 'reject' } };
  }

  /** Charges the fallback, but never overdraws it: Redis may grant more than `localLimit`. */
  #spendLocally(cost: number, at: number): void {
    const spent = Math.min(cost, this.#local._available(at));
    if (spent > 0) this.#local._spend(spent, at);
  }

  /**
   * Takes the corrections in the form that the script reads: the surcharge, the number of refunds,
   * and then each refund's time and amount, oldest first.
   */
  #takeCorrections(): number[] {
    const surcharge = Math.min(this.#surcharge, Number.MAX_SAFE_INTEGER);
    const refunds = [...this.#refunds].sort(([a], [b]) => a - b).slice(0, MAX_REFUNDS);
    this.#surcharge = 0;
    for (const [us] of refunds) this.#refunds.delete(us);
    return [surcharge, refunds.length, ...refunds.flat()];
  }

  #sendToRedis(request: QuotaRequest, corrections: number[]): Promise<ChargedReply | undefined> {
    const { limit, perMs, burst, queue, maxWaitMs } = this._settings;
    const former = this.#former?._settings ?? this._settings;
    const formerForMs = Math.max(0, (this.#former?._until ?? 0) - now());
    const numbers = [limit, perMs, burst ?? limit, former.burst ?? former.limit, former.perMs];
    numbers.push(formerForMs, queue, maxWaitMs, ...corrections);
    const args = numbers.map((n) => String(Math.min(n, Number.MAX_VALUE)));
    for (const { _kind: kind, _cost: cost, _calls: calls } of request) {
      args.push(kind === 'others' ? `${calls}` : kind, `${cost}`);
    }
    const script = burst ? tokenBucketScript : slidingWindowScript;
    const command = {
      _script: script,
      _keys: this._keys,
      _args: args,
      _worksWithoutReceipts: true,
    };
    return this._connection
      ._runScript(command, (reply) => parseReply(reply, request))
      .catch(() => undefined);
  }
}

/**
 * The reply is `<available> <admitted> <nextWaitMs> <code>...`, and `@<time>` if the quota changed.
 */
function parseReply(reply: string, request: QuotaRequest): ChargedReply {
  const [row = '', us] = reply.split('@');
  const numbers = row.split(' ').map(Number);
  const [available = 0, admitted = 0, nextWaitMs = 0, ...codes] = numbers;
  if (numbers.length !== 3 + entriesOf(request, 'arrival').length || numbers.includes(NaN)) {
    throw new TypeError("The reply is not a Lorikeet rate limit's");
  }
  return {
    _available: available,
    _admitted: admitted,
    _nextWaitMs: nextWaitMs,
    _decisionCodes: codes,
    _charge: { _at: now(), _redisUs: us ? +us : undefined },
  };
}

const grantedCost = (reply: QuotaReply, request: QuotaRequest): number =>
  [
    ...entriesOf(request, 'waiter').slice(0, reply._admitted),
    ...entriesOf(request, 'arrival').filter((_, i) => reply._decisionCodes[i] === START),
  ].reduce((sum, entry) => sum + entry._cost, 0);
