// Usage: npm run soak [-- calls reports http streams bounds]
// Looks for what only a long run shows: a growing heap, a leaked socket, a POST applied twice.
import { seeded } from '../simulate/random.js';
import { soakBounds } from './bounds.js';
import { soakCalls } from './calls.js';
import { check, Counts } from './checks.js';
import { soakHttp } from './http.js';
import { soakReports } from './reports.js';
import { soakStreams } from './streams.js';

const TIME_LIMIT_MINUTES = 20;

if (!globalThis.gc) throw new Error('The soak needs node --expose-gc. Run it with: npm run soak');

const surprises = new Counts();
process.on('unhandledRejection', (error) => surprises.add(`${error}`));
process.on('warning', (warning) => surprises.add(`${warning}`));
// Unreferenced: if a call never settles and nothing else is pending, Node exits by itself with 13.
setTimeout(() => {
  check(false, 'the run ends', `still going after ${TIME_LIMIT_MINUTES} minutes`);
  process.exit();
}, TIME_LIMIT_MINUTES * 60_000).unref();

const PARTS = {
  calls: soakCalls,
  reports: soakReports,
  http: soakHttp,
  streams: soakStreams,
  bounds: soakBounds,
};
const chosen = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(PARTS);

for (const name of chosen) {
  if (!PARTS[name]) throw new Error(`No part "${name}"; there are ${Object.keys(PARTS)}`);
  const startedAt = performance.now();
  await PARTS[name](seeded(1));
  check(surprises.size === 0, 'no unhandled rejection or warning', surprises);
  console.log(`  took ${((performance.now() - startedAt) / 1_000).toFixed(1)} s\n`);
}
console.log(`The soak ${process.exitCode ? 'FAILED' : 'passed'} on Node ${process.version}.`);
