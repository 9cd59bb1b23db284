/**
 * One instance's message to the shared circuit. Times are Redis's, in milliseconds. An epoch names
 * one stay in a state; news of an earlier one is ignored, so a late message changes nothing.
 */
export interface SyncMessage {
  readonly instance: string;
  readonly serial: number;
  /** How the trip counts. */
  readonly failures?: number | undefined;
  readonly windowCalls?: number | undefined;
  readonly spanMs: number;
  readonly probes: number;
  readonly command?: ManualCommand | undefined;
  readonly move?: CircuitTransition | undefined;
  /** The epoch that the rest is about. */
  readonly epoch: string;
  readonly counts?: OutcomeCounts | undefined;
  /** Probes that ask for a place, that succeeded, and that said nothing. */
  readonly claimed: string[];
  readonly passed: string[];
  readonly released: string[];
}

/** An `isolate()` or a `reset()`. Of two, the one given later wins, whenever they arrive. */
export interface ManualCommand {
  readonly state: 'isolated' | 'closed';
  readonly epoch: string;
  /** Text, since Lua's JSON would round it. */
  readonly at: string;
  /** Set on a command that is only repeated, in case Redis has lost it. */
  readonly repeated?: true;
}

/** A change of state that an instance has made already. The first from an epoch wins. */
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
  /** Which of the claims got a place, and when the next may. */
  readonly granted: Record<string, true | undefined>;
  readonly probeAt: number;
  /** The fleet's window, or its streak as both numbers. */
  readonly calls: number;
  readonly failures: number;
  /** When a success was last reported. */
  readonly successReportedAt: number;
  /** Whether more than one instance has failures in the window. */
  readonly widespread: boolean;
  /** How many instances were heard from in the span, up to 3. */
  readonly instances: number;
}
