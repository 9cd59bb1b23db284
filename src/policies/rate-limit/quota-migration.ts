import { quotaFor, type Quota, type QuotaAlgorithm, type QuotaSettings } from './quota.js';

/**
 * The quota for changed settings, with all that the old one has spent. Where the new limit looks
 * further back than the old one remembers, the old one goes on applying until that time has passed.
 */
export function migrateQuota(old: Quota, settings: QuotaSettings, at: number): Quota {
  const current = old instanceof MigratingQuota ? old._new : (old as QuotaAlgorithm);
  const fresh = quotaFor(settings);
  const until = fresh._migrateFrom(current, at);
  if (old instanceof MigratingQuota && old._until > at) {
    return new MigratingQuota(
      old._old,
      fresh,
      Math.max(until, Math.min(old._until, at + fresh._spanMs)),
    );
  }
  return until > at ? new MigratingQuota(current, fresh, until) : fresh;
}

class MigratingQuota implements Quota {
  readonly _capacity: number;

  constructor(
    readonly _old: Quota,
    readonly _new: QuotaAlgorithm,
    readonly _until: number,
  ) {
    this._capacity = _new._capacity;
  }

  _available(at: number): number {
    const byOld = at < this._until ? this._old._available(at) : Infinity;
    return Math.min(byOld, this._new._available(at));
  }

  _waitMs(cost: number, at: number): number {
    const byOld = at < this._until ? Math.min(this._old._waitMs(cost, at), this._until - at) : 0;
    return Math.max(byOld, this._new._waitMs(cost, at));
  }

  _spend(cost: number, at: number): void {
    if (at < this._until) this._old._spend(cost, at);
    this._new._spend(cost, at);
  }

  _refund(amount: number, spentAt: number, at: number): void {
    this._old._refund(amount, spentAt, at);
    this._new._refund(amount, spentAt, at);
  }
}
