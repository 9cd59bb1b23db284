import { now } from '../../engine/index.js';
import { changeQuota } from '../../policies/rate-limit/handover.js';
import { quotaFor, type Quota, type QuotaSettings } from '../../policies/rate-limit/quota.js';
import type { RateLimitSettings } from '../../policies/rate-limit/rate-limit.js';
import type { RedisConnection } from '../connection.js';
import type { ScriptKeys } from '../keys.js';
import type { WhenDown } from '../options.js';
import { decide, entriesOf, START, startAll, type Answer, type Request } from './decide.js';
import { slidingWindowScript, tokenBucketScript } from './scripts.js';

export type LedgerSettings = RateLimitSettings & {
  whenDown: WhenDown;
  localLimit: number | undefined;
};

/** When the calls that an answer admitted were charged. */
export interface Start {
  /** On the monotonic clock. */
  readonly _at: number;
  /** On Redis's, in microseconds, if they were charged there. */
  readonly _redisUs?: number | undefined;
  /** Set if they are not to run: Redis is down, and the policy then refuses. */
  readonly _blind?: boolean;
}

type Ruling = Answer & { readonly _start: Start };

/** The most starts that one command gives quota back to. */
const MOST_REFUNDS = 500;

export const spanOf = ({ limit, perMs, burst = limit }: QuotaSettings): number =>
  (perMs * burst) / limit;

function localSettings({ limit, perMs, burst, localLimit = limit }: LedgerSettings): QuotaSettings {
  return { limit: localLimit, perMs, burst: burst && Math.ceil((burst * localLimit) / limit) };
}

/** The quota in Redis and, for when that is down, this instance's own. */
export class Ledger {
  /** As of the last answer. */
  _available: number;
  /** It counts what Redis granted too, or an outage would begin with a full one. */
  #local: Quota;
  /** What calls turned out to cost beyond their estimates, and below them by start. Still to send. */
  #surcharge = 0;
  readonly #refunds = new Map<number, number>();
  #inUse = false;
  /** A limit that goes on applying for a while, since Redis has not kept what a new one counts. */
  #former: { readonly _settings: QuotaSettings; readonly _until: number } | undefined;

  constructor(
    readonly _connection: RedisConnection,
    readonly _keys: ScriptKeys,
    readonly _settings: LedgerSettings,
  ) {
    this._available = _settings.burst ?? _settings.limit;
    this.#local = quotaFor(localSettings(_settings));
  }

  get _hasCorrections(): boolean {
    return this.#surcharge > 0 || this.#refunds.size > 0;
  }

  /** Changes what a call was charged. Redis hears of it with the next request. */
  _correct(change: number, start: Start): void {
    if (change > 0) {
      this.#surcharge += change;
      this.#mirror(change, now());
      return;
    }
    this.#local._refund(-change, start._at, now());
    const us = start._redisUs;
    if (us) this.#refunds.set(us, (this.#refunds.get(us) ?? 0) - change);
  }

  _retune(previous: LedgerSettings): void {
    const settings = this._settings;
    const shape = ['limit', 'perMs', 'burst', 'localLimit'] as const;
    if (shape.every((key) => settings[key] === previous[key])) return;
    this.#local = changeQuota(this.#local, localSettings(settings), now());
    const looksFurtherBack = settings.burst
      ? settings.limit / settings.perMs < previous.limit / previous.perMs
      : settings.perMs > previous.perMs;
    if (!looksFurtherBack || !this.#inUse) return;
    const standing = this.#former && this.#former._until > now() ? this.#former : undefined;
    this.#former = { _settings: standing?._settings ?? previous, _until: now() + spanOf(settings) };
  }

  /** Never rejects. */
  async _answer(request: Request): Promise<Ruling> {
    this.#inUse = true;
    const corrections = this.#takeCorrections();
    const worthAsking = this._connection._shouldSend(() => void this.#askRedis([], [0, 0]));
    const shared = worthAsking ? await this.#askRedis(request, corrections) : undefined;
    const ruling = shared ?? this.#answerAlone(request);
    if (shared) this.#mirror(grantedBy(shared, request), shared._start._at);
    this._available = ruling._available;
    return ruling;
  }

  #answerAlone(request: Request): Ruling {
    const { whenDown } = this._settings;
    const answer =
      whenDown === 'local' ? decide(this.#local, this._settings, request) : startAll(request);
    return { ...answer, _start: { _at: now(), _blind: whenDown === 'reject' } };
  }

  #mirror(cost: number, at: number): void {
    const spent = Math.min(cost, this.#local._available(at));
    if (spent > 0) this.#local._spend(spent, at);
  }

  /** As the script reads them: the surcharge, the number of refunds, and those, oldest first. */
  #takeCorrections(): number[] {
    const surcharge = Math.min(this.#surcharge, Number.MAX_SAFE_INTEGER);
    const refunds = [...this.#refunds].sort(([a], [b]) => a - b).slice(0, MOST_REFUNDS);
    this.#surcharge = 0;
    for (const [us] of refunds) this.#refunds.delete(us);
    return [surcharge, refunds.length, ...refunds.flat()];
  }

  #askRedis(request: Request, corrections: number[]): Promise<Ruling | undefined> {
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
      ._runScript(command, (reply) => readReply(reply, request))
      .catch(() => undefined);
  }
}

function readReply(reply: string, request: Request): Ruling {
  const [row = '', us] = reply.split('@');
  const numbers = row.split(' ').map(Number);
  const [available = 0, admitted = 0, nextMs = 0, ...verdicts] = numbers;
  if (numbers.length !== 3 + entriesOf(request, 'arrival').length || numbers.includes(NaN)) {
    throw new TypeError("The reply is not a Lorikeet rate limit's");
  }
  return {
    _available: available,
    _admitted: admitted,
    _nextMs: nextMs,
    _verdicts: verdicts,
    _start: { _at: now(), _redisUs: us ? +us : undefined },
  };
}

const grantedBy = (answer: Answer, request: Request): number =>
  [
    ...entriesOf(request, 'waiter').slice(0, answer._admitted),
    ...entriesOf(request, 'arrival').filter((_, i) => answer._verdicts[i] === START),
  ].reduce((sum, entry) => sum + entry._cost, 0);
