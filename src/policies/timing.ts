import {
  checkOptions,
  definePolicy,
  DURATION,
  FUNCTION,
  STRING,
  type CustomPolicyEvent,
  type Hook,
  type Outcome,
  type Policy,
  type PolicyOptions,
} from '../engine/index.js';

/** A `'custom'` event named `'timing'`. */
export type TimingEvent = CustomPolicyEvent<{ durationMs: number; outcome: Outcome }>;

export interface TimingOptions extends PolicyOptions {
  /** Calls faster than this are not reported. Default: 0. */
  thresholdMs?: number;
  onTiming?: Hook<TimingEvent>;
}

/** Reports how long calls took, however they ended. */
export function timing(options: TimingOptions = {}): Policy {
  checkOptions('timing', options, { name: STRING, thresholdMs: DURATION, onTiming: FUNCTION });
  const { name, thresholdMs = 0, onTiming } = options;
  const settings = { thresholdMs };
  return definePolicy({
    kind: 'timing',
    name,
    settings,
    async run(next, _context, emit) {
      const startedAt = performance.now();
      const report = (outcome: Outcome): void => {
        const durationMs = performance.now() - startedAt;
        if (durationMs >= settings.thresholdMs) emit('timing', { durationMs, outcome }, onTiming);
      };
      try {
        const value = await next();
        report({ threw: false, value });
        return value;
      } catch (error) {
        report({ threw: true, error });
        throw error;
      }
    },
  });
}
