/** One run of the action, or one time that a policy answered in its place. */
export interface AttemptReport {
  /** Counts from 1 over the whole call, across retries, hedges and failovers. */
  readonly attempt: number;
  /** When it started, counted from the start of the call. */
  readonly startMs: number;
  /** How long it then waited for a slot, a quota, a cache or a connection. */
  readonly queuedMs: number;
  /** How long the action ran. An attempt with a stream lasts until the stream ends. */
  readonly durationMs: number;
  /** How long the call waited after it, before the next attempt. */
  readonly delayMs: number;
  /** The action did not run if this is `'rejected'` or `'injected'`. */
  readonly outcome:
    'returned' | 'threw' | 'timed-out' | 'cancelled' | 'rejected' | 'injected' | 'running';
  /** The error's name or class. Its message is left out, since that may hold a URL or a token. */
  readonly error?: string;
  /** The `code` of the error, or of its `cause`. */
  readonly code?: string | number;
  /** The HTTP status of the result or the error. */
  readonly status?: number;
  /** The policy that timed it out, rejected it or injected its outcome. */
  readonly policy?: string;
  /** The name of the failover target that it went to. */
  readonly target?: string;
  /** The wait that its outcome asked a `waitAndRetry` for. */
  readonly retryAfterMs?: number;
}

/** What happened to one call. It is plain JSON, and `String(report)` is a table to read. */
export interface CallReport {
  /** The name of the policy that the call was made on. */
  readonly pipeline: string;
  readonly operationKey?: string;
  readonly correlationId: string;
  /** The method and the origin of a resilient client's request. */
  readonly method?: string;
  readonly origin?: string;
  /** For any other call, the name of its key in a partition, if that is shown. */
  readonly key?: string;
  /** A response with a status of 400 or more counts as `'failed'`. */
  readonly outcome: 'succeeded' | 'failed' | 'fallback' | 'cancelled' | 'running';
  /** Why a call that failed or fell back made no further attempt. */
  readonly reason?:
    | 'exhausted'
    | 'not-repeatable'
    | 'retry-after'
    | 'deadline'
    | 'budget'
    | 'timeout'
    | 'rejected'
    | 'not-retried'
    | 'interrupted';
  /** The policy that gave up, timed out or rejected the call. */
  readonly policy?: string;
  /** The summary of the error that the call threw, or the status of the response that it gave. */
  readonly error?: string;
  readonly code?: string | number;
  readonly status?: number;
  readonly durationMs: number;
  /** The time in queues, including any wait that was cut short and so led to no attempt. */
  readonly queuedMs: number;
  readonly attemptCount: number;
  /** All the attempts or, if there were more than 20, the first 5 and the latest 15. */
  readonly attempts: readonly AttemptReport[];
  /** Set if the call waited for a cache's load that another call ran. */
  readonly sharedLoad?: true;
  /** The report of that other call, or of one that the last attempt made, if it had trouble. */
  readonly nested?: CallReport;
  toString(): string;
}
