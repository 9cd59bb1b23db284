// The JSON that an instance and the circuit's script exchange. Times are in milliseconds on Redis's
// clock. The script reads these fields by name.
//
// An epoch is a random id for one stay in a state, and every change of state starts a new one. It
// works as a version in optimistic concurrency control: counts, probes and transitions name the
// epoch that they belong to, and the script ignores them if the circuit has moved on.
/** What one instance sends in an exchange. */
export interface SyncMessage {
  readonly instance: string;
  /** Numbers this instance's messages in order. */
  readonly serial: number;
  /** Set for `consecutiveFailures`. Without it, the script keeps a window for a failure rate. */
  readonly failures?: number | undefined;
  /** Set if the window is a number of calls, and not a length of time. */
  readonly windowCalls?: number | undefined;
  /** The length of a time window. An instance also counts as active for this long. */
  readonly spanMs: number;
  /** How many probes must succeed to close the circuit. */
  readonly probes: number;
  readonly command?: ManualCommand | undefined;
  readonly move?: CircuitTransition | undefined;
  /** The epoch to which the counts and the probes belong. */
  readonly epoch: string;
  readonly counts?: OutcomeCounts | undefined;
  /** The ids of probes that request a lease, that succeeded, and that ended without a success. */
  readonly claimed: string[];
  readonly passed: string[];
  readonly released: string[];
}

/** An `isolate()` or a `reset()`. Of two, the one issued later wins, whichever arrives first. */
export interface ManualCommand {
  readonly state: 'isolated' | 'closed';
  readonly epoch: string;
  /** When it was issued. This is text, because Lua's JSON encoder would round the number. */
  readonly at: string;
  /** Set on a command that is only repeated, in case Redis has lost it. */
  readonly repeated?: true;
}

/**
 * A change of state that an instance has already made locally. It is a compare-and-set: Redis
 * applies it only if the circuit is still in the epoch `from`, so the first to arrive wins.
 */
export interface CircuitTransition {
  readonly from: string;
  readonly epoch: string;
  readonly state: 'open' | 'closed';
  readonly openUntil: number;
  readonly breakMs: number;
  readonly breaks: number;
}

export interface OutcomeCounts {
  readonly calls: number;
  readonly failures: number;
  /** When the first call and the last success ended. */
  readonly at: number;
  readonly successAt?: number | undefined;
  /** The failures since that success, and when the first of them ended. */
  readonly streak: number;
  readonly streakAt: number;
}

/** The circuit after a message. Half-open is `'open'` past `openUntil`. */
export interface SyncReply {
  readonly now: string;
  readonly epoch: string;
  readonly state: 'closed' | 'open' | 'isolated';
  readonly commandAt: string;
  readonly openUntil: number;
  readonly breakMs: number;
  readonly breaks: number;
  /** Which of the claimed probes got a lease, and when the next lease may be free. */
  readonly granted: Record<string, true | undefined>;
  readonly probeAt: number;
  /** The counts in the fleet's window. Under `consecutiveFailures`, both are the streak. */
  readonly calls: number;
  readonly failures: number;
  /** When a success was last reported. */
  readonly successReportedAt: number;
  /** Whether more than one instance has failures in the window. */
  readonly widespread: boolean;
  /** How many instances sent a message within `spanMs`. It counts no higher than 3. */
  readonly instances: number;
}
