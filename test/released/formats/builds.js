import { createRequire } from 'node:module';
import { join } from 'node:path';
import { inject } from 'vitest';

/** A built package, loaded by name as a user's program loads it. */
function load(folder) {
  const require = createRequire(join(folder, 'package.json'));
  return { ...require('lorikeet'), ...require('lorikeet/redis'), ...require('lorikeet/telemetry') };
}

const folders = inject('builds');
export const released = load(folders.released);
export const today = load(folders.today);

/** While a fleet is upgraded or rolled back, each build reads what the other wrote. */
export const DIRECTIONS = [
  ['from the release to today', released, today],
  ['from today to the release', today, released],
];

/** How a call ended: `'ok'`, `'failed'` by its action, or the code of the policy's rejection. */
const ending = (call) =>
  call.then(
    () => 'ok',
    (error) => error.code ?? error.message,
  );

export const succeed = (policy) => ending(policy.execute(() => 'fine'));
export const fail = (policy) => ending(policy.execute(() => Promise.reject(new Error('failed'))));

export const OPEN = 'LORIKEET_CIRCUIT_OPEN';
export const ISOLATED = 'LORIKEET_CIRCUIT_ISOLATED';
export const LIMITED = 'LORIKEET_RATE_LIMITED';
export const HOUR_MS = 3_600_000;
