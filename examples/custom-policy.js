// Two policies made with definePolicy: a retry that repairs first, and a timeout with live settings.
import { definePolicy, handle, reconfigure, sleep, wrap } from 'lorikeet';

function repairAndRetry({ handle, repair }) {
  return definePolicy({
    kind: 'repairAndRetry',
    handle,
    async run(next, context, emit) {
      try {
        return await next();
      } catch (error) {
        const outcome = { threw: true, error };
        // A cancellation is never a fault.
        if (context.signal.aborted || !(await handle.matches(outcome))) throw error;
        if (!context.canRepeat(outcome)) throw error;
        emit('repair', { outcome });
        return next({ after: repair() });
      }
    },
  });
}

function deadline(ms) {
  return definePolicy({
    kind: 'deadline',
    settings: { ms },
    configure(settings) {
      if (typeof settings.ms !== 'number') throw new TypeError('ms must be a number');
      return () => (ms = settings.ms);
    },
    run: (next) => next({ timeoutMs: ms }),
  });
}

class ConnectionLostError extends Error {}
let connected = false;

const policy = wrap(
  repairAndRetry({
    handle: handle(ConnectionLostError),
    async repair() {
      await sleep(100);
      connected = true;
    },
  }),
  deadline(10_000),
);
policy.subscribe((event) => console.log(`${event.policy}: ${event.name ?? event.type}`));

async function query(context) {
  if (!connected) throw new ConnectionLostError();
  await sleep(200, context);
  return `answered on attempt ${context.attempt}`;
}

console.log(await policy.execute(query));

reconfigure(policy, { deadline: { ms: 20 } });
console.log(await policy.execute(query).catch((error) => error.message));
