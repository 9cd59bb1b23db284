// A breaker admits a call by giving it a permit. If the call then waits inside the breaker, in a
// queue or a backoff, the circuit may open meanwhile. So when the wait ends, each of the call's
// permits is checked again, and a breaker whose circuit has changed decides anew. Without this, a
// bulkhead inside a breaker would send its whole queue to a dependency that is known to be down.
//
// That check must not come too early. A failed call frees its slot on the way out, before its
// failure has reached the breaker, and this may be the very failure that opens the circuit. So a
// policy that frees a slot announces to the breakers outside it that an outcome is on its way. A
// call that has waited goes on at the first of these:
//
// - The announced outcomes have been recorded. This is what happens if the layers between use only
//   microtasks, however many layers and microtasks there are.
// - The announcement is cancelled, because a retry, hedge or failover in between makes another
//   attempt instead of passing the outcome on.
// - A timer of 0 ms fires. User code in between is then holding the outcome back for I/O or a
//   timer. It may do so for any length of time, and may even need the slot itself, so to wait
//   longer could deadlock.
import type { CallContext } from './call.js';
import type { CancelToken } from './cancellation.js';
import { runPolicy, type Next } from './run.js';
import { startTimer } from './time.js';
import { waitFor } from './wait.js';

/** A policy whose permits can become invalid while a call waits. In practice, a breaker. */
export interface PermitIssuer<Permit = unknown> {
  readonly _announced: AnnouncedOutcomes;
  _isPermitValid(permit: Permit): boolean;
  /** Decides anew about a call whose permit is no longer valid. */
  _run(next: Next, context: CallContext): Promise<unknown>;
}

/**
 * The outcomes that are on their way to one breaker, and the calls that wait for them. A partition
 * may hold many breakers, so nothing is allocated until there are any.
 */
export class AnnouncedOutcomes {
  private _pending: { _permits: Set<HeldPermit>; _wakers: (() => void)[] } | undefined = undefined;

  _add(permit: HeldPermit): void {
    this._pending ??= { _permits: new Set(), _wakers: [] };
    this._pending._permits.add(permit);
  }

  _remove(permit: HeldPermit): void {
    const permits = this._pending?._permits;
    if (permits?.delete(permit) && !permits.size) this._wakeAll();
  }

  /**
   * Resolves when they have all been recorded or cancelled, or else on the event loop's next turn.
   * Gives nothing if there are none.
   */
  _whenRecorded(scope: CancelToken | undefined): Promise<unknown> | undefined {
    const wakers = this._pending?._wakers;
    if (!wakers) return undefined;
    return waitFor(scope, (resolve) => {
      const stopTimer = startTimer(0, () => this._wakeAll());
      wakers.push(() => {
        stopTimer();
        resolve(undefined);
      });
      return stopTimer;
    });
  }

  private _wakeAll(): void {
    const wakers = this._pending?._wakers ?? [];
    this._pending = undefined;
    for (const wake of wakers) wake();
  }
}

/**
 * A permit that a call holds. A call's permits form a list, the latest first. The work is done by
 * methods, and not by the functions below, so that a bundle without a breaker lacks it.
 */
export class HeldPermit {
  /** The contexts at which an outcome has been announced to this permit's issuer. */
  private _announcedAt: Set<CallContext> | undefined = undefined;

  constructor(
    private readonly _issuer: PermitIssuer,
    private readonly _permit: unknown,
    /** Where it was issued. Unset once it has been released. */
    public _context: CallContext | undefined,
    readonly _earlier: HeldPermit | undefined,
  ) {}

  /** The issuer calls this as it records the call's outcome. */
  _release(): void {
    this._context = undefined;
    if (this._announcedAt) this._issuer._announced._remove(this);
  }

  _announce(context: CallContext): void {
    for (const held of this._around(context)) {
      (held._announcedAt ??= new Set()).add(context);
      held._issuer._announced._add(held);
    }
  }

  _cancelAnnouncement(context: CallContext): void {
    for (const held of this._around(context)) {
      for (const at of held._announcedAt ?? []) {
        if (at._isWithin(context)) held._announcedAt?.delete(at);
      }
      if (!held._announcedAt?.size) held._issuer._announced._remove(held);
    }
  }

  _resume(next: Next, context: CallContext): Promise<unknown> {
    const recordings = this._around(context)
      .map((held) => held._issuer._announced._whenRecorded(context._scope))
      .filter((recording) => !!recording);
    if (!recordings.length) return this._revalidate(next, context);
    return Promise.all(recordings).then(() => this._revalidate(next, context));
  }

  private _revalidate(next: Next, context: CallContext): Promise<unknown> {
    let run = next;
    const checked: PermitIssuer[] = [];
    for (const { _issuer: issuer, _permit: permit } of this._around(context)) {
      // A breaker that has admitted the call a second time goes by the later permit.
      if (checked.includes(issuer)) continue;
      checked.push(issuer);
      if (issuer._isPermitValid(permit)) continue;
      // Without its interceptors, since telemetry has counted this call already.
      const again = { _run: issuer._run.bind(issuer), _intercepted: undefined };
      const inside = run;
      run = (outside) => runPolicy(again, inside, outside);
    }
    return run(context);
  }

  /**
   * Those of this and the earlier permits that are still held around `context`, innermost first.
   */
  private _around(context: CallContext, found: HeldPermit[] = []): HeldPermit[] {
    if (this._context && context._isWithin(this._context)) found.push(this);
    return this._earlier?._around(context, found) ?? found;
  }
}

const latestPermit = (context: CallContext): HeldPermit | undefined =>
  context._call._latestPermit as HeldPermit | undefined;

/** Notes that a call has been admitted. The issuer must release what this returns. */
export function holdPermit(
  context: CallContext,
  issuer: PermitIssuer,
  permit: unknown,
): HeldPermit {
  let earlier = latestPermit(context);
  while (earlier && !earlier._context) earlier = earlier._earlier;
  return (context._call._latestPermit = new HeldPermit(issuer, permit, context, earlier));
}

/** Whether a breaker may be waiting for the outcome of a run at this context. */
export const mayReachBreaker = ({ _call: call }: CallContext): boolean =>
  !!(call._latestPermit ?? call._parent);

/** The contexts that a run's outcome may go to: its own, its parents', and those that share it. */
function recipientsOf(context: CallContext): Iterable<CallContext> {
  if (!mayReachBreaker(context)) return [];
  const found = new Set([context]);
  for (const recipient of found) {
    for (let current: CallContext | undefined = recipient; current; current = current._outer) {
      current._sharedWith?.forEach((sharer) => found.add(sharer));
    }
    if (recipient._call._parent) found.add(recipient._call._parent);
  }
  return found;
}

/** For a policy that lets a queued call in because the run at `context` has ended. */
export function announceOutcome(context: CallContext): void {
  for (const recipient of recipientsOf(context)) latestPermit(recipient)?._announce(recipient);
}

/**
 * For a policy that makes another attempt, and does not pass on the outcome of the run at
 * `context`.
 */
export function cancelAnnouncement(context: CallContext): void {
  for (const recipient of recipientsOf(context))
    latestPermit(recipient)?._cancelAnnouncement(recipient);
}

/**
 * Goes on with a call that has waited, in place of `next(context)`. Each breaker around it whose
 * circuit has changed meanwhile either rejects the call or admits it again.
 */
export const resumeAfterWait = (next: Next, context: CallContext): Promise<unknown> =>
  latestPermit(context)?._resume(next, context) ?? next(context);
