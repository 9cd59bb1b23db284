import { quotaFor, type Quota, type QuotaAlgorithm, type QuotaSettings } from './quota.js';

/**
 * Builds the quota for changed settings, and carries over what the old one has spent, so that
 * `reconfigure` does not hand out a fresh quota.
 *
 * The new limit may look further back than the old one remembers, as when `perMs` grows from a
 * second to a minute. It cannot count the calls that are forgotten, so the old limit applies as
 * well until they would have expired.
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

/** Applies both quotas before the time `_until`, and only the new one from then on. */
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
