// A timeout and a retry that use nothing but `definePolicy`. They run in the composition,
// cancellation, stream and property suites beside the built-in ones.
import { BrokenCircuitError, definePolicy, handleWhen } from 'lorikeet';

const checkDuration = (name, value) => {
  if (typeof value !== 'number' || !(value >= 0)) throw new RangeError(`${name} must be >= 0`);
};

export function customTimeout(ms) {
  return definePolicy({
    kind: 'customTimeout',
    settings: { ms },
    configure(settings) {
      checkDuration('ms', settings.ms);
      return () => (ms = settings.ms);
    },
    run: (next) => next({ timeoutMs: ms }),
  });
}

const NOT_A_BROKEN_CIRCUIT = handleWhen((error) => !(error instanceof BrokenCircuitError));

export function customRetry({ retries, delayMs, handle = NOT_A_BROKEN_CIRCUIT }) {
  return definePolicy({
    kind: 'customRetry',
    handle,
    settings: { retries, delayMs },
    configure(settings) {
      checkDuration('retries', settings.retries);
      checkDuration('delayMs', settings.delayMs);
      return () => ({ retries, delayMs } = settings);
    },
    async run(next, context, emit) {
      for (let attempt = 1; ; attempt++) {
        const outcome = await next({ after: attempt > 1 ? delayMs : undefined }).then(
          (value) => ({ threw: false, value }),
          (error) => ({ threw: true, error }),
        );
        const isCancelled = outcome.threw && context.signal.aborted;
        const isFault = !isCancelled && (await handle.matches(outcome));
        const mayRetry = attempt <= retries && delayMs < context.remainingMs;
        if (!isFault || !mayRetry || !context.canRepeat(outcome)) {
          if (isFault) emit('give-up');
          if (outcome.threw) throw outcome.error;
          return outcome.value;
        }
        emit('retry');
      }
    },
  });
}
