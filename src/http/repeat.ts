import { BOOLEAN, resolveOption, type ExecuteOptions, type Outcome } from '../engine/index.js';
import { readHeaders } from '../faults/headers.js';
import { wasNotProcessed } from '../faults/throttling.js';
import type { Outgoing } from './request.js';
import type { Reply, Send } from './transport.js';

/** The methods that change nothing, by RFC 9110 and others. */
const SAFE = ['GET', 'HEAD', 'OPTIONS', 'TRACE', 'QUERY', 'PROPFIND', 'REPORT', 'SEARCH'];

/** 52x are Cloudflare's. */
const GATEWAY_STATUSES = [502, 504, 520, 524];

/**
 * Whether a gateway may have given up on the server behind it, which is then still at work. Some,
 * such as Heroku's router, say that with a 503. One that names a wait is a deliberate refusal.
 */
function mayBeGivenUp(reply: Reply): boolean {
  if (reply.status !== 503) return GATEWAY_STATUSES.includes(reply.status);
  return !readHeaders(reply.headers).header('retry-after');
}

const isConflict = (status: number): boolean => status === 409 || status === 412;

/** What the guard keeps about one send. */
export interface Ticket {
  /** How many sends had been acted on and answered when this one began. */
  readonly _answersBefore: number;
  _open: boolean;
}

/** Keeps track of one request's sends, and says whether another could do harm. */
export class RepeatGuard {
  _sends = 0;
  /** How the latest send to end did so. */
  _last: Outcome | undefined;
  /** The same, among those that the server may have acted on. */
  _lastRisked: Outcome | undefined;
  #inFlight = 0;
  /** How many sends the server may have acted on, those in flight included. */
  #risked = 0;
  /** How many of those ended with no word from the server itself. */
  #lost = 0;
  /** How many it answered, other than with a conflict. */
  #answers = 0;
  #succeeded = false;
  /** What the caller's function last told a policy, so that the send need not ask it again. */
  #verdict: boolean | undefined;
  readonly #request: Outgoing;
  readonly #setting: ExecuteOptions['canRepeat'];

  constructor(request: Outgoing, setting: ExecuteOptions['canRepeat']) {
    this.#request = request;
    this.#setting = setting;
  }

  get _isWrite(): boolean {
    return !SAFE.includes(this.#request._method);
  }

  get _isKeyed(): boolean {
    return !!this.#request._header('idempotency-key');
  }

  get _mayHaveActed(): boolean {
    return this.#risked > 0;
  }

  get _repeats(): Send['_repeats'] {
    if (this.#setting === false) return 'never';
    return this.#setting || this.#isIdempotent() ? 'freely' : 'if-refused';
  }

  /** The answer for a policy: after `outcome` or, with none, beside a running attempt. */
  _allows(outcome: Outcome | undefined): boolean {
    if (this.#setting !== undefined) {
      return (this.#verdict = resolveOption(
        'execute',
        'canRepeat',
        this.#setting,
        outcome,
        BOOLEAN,
      ));
    }
    return this.#isIdempotent() || (!!outcome && !this.#risked);
  }

  /** The answer for the send itself, which holds also for a policy that never asked. */
  _admits(): boolean {
    if (!this._sends) return true;
    if (this.#setting === undefined) return !this.#risked || this.#isIdempotent();
    return this.#verdict ?? this._allows(this.#inFlight ? undefined : this._last);
  }

  _begin(): Ticket {
    this._sends++;
    this.#inFlight++;
    this.#risked++;
    this.#verdict = undefined;
    return { _answersBefore: this.#answers, _open: true };
  }

  /** Takes back a send that reached no server. */
  _withdraw(ticket: Ticket): void {
    if (this.#close(ticket)) this.#risked--;
  }

  _failed(ticket: Ticket, outcome: Outcome): void {
    this._last = outcome;
    if (!this.#close(ticket)) return;
    this._lastRisked = outcome;
    this.#lost++;
  }

  /** Gives whether the answer is a conflict that another send of this same write may have caused. */
  _answered(ticket: Ticket, outcome: Outcome & { value: Reply }, redirected: boolean): boolean {
    const { status } = outcome.value;
    this._last = outcome;
    this.#close(ticket);
    // After a redirect the refusal is the second server's; the first may have acted.
    if (status >= 400 && !redirected && wasNotProcessed(outcome)) {
      this.#risked--;
      return false;
    }
    if (isConflict(status)) {
      const overlapped = this.#inFlight > 0 || this.#answers > ticket._answersBefore;
      // Without a key, a success that was sent again, as for a cut body, is no longer known as ours.
      const unsettled = this.#lost > 0 || (this.#succeeded && !this._isKeyed);
      if (this._isWrite && (overlapped || unsettled)) return true;
    } else if (mayBeGivenUp(outcome.value)) this.#lost++;
    else this.#answers++;
    this.#succeeded ||= status < 300;
    this._lastRisked = outcome;
    return false;
  }

  #close(ticket: Ticket): boolean {
    if (!ticket._open) return false;
    ticket._open = false;
    this.#inFlight--;
    return true;
  }

  #isIdempotent(): boolean {
    const method = this.#request._method;
    return method === 'PUT' || method === 'DELETE' || !this._isWrite || this._isKeyed;
  }
}
