import { explain, retry, timeout, wrap } from '../../dist/index.js';
import { check, figure, runMany, settledHeap } from './checks.js';

const FAILURES = 1_000_000;
const ROUNDS = 10;
/** Less than one byte for each failure. */
const MAX_GROWTH_BYTES = 800_000;

/** `heaps` has a reading after each round. The compiler is still at work in the first. */
function checkFlat(claim, heaps) {
  const growth = Math.max(...heaps.slice(1)) - heaps[1];
  check(growth < MAX_GROWTH_BYTES, claim, `${figure(growth / 1e3)} kB over its warm size at most`);
}

/** The records that `explain` reads go with their errors, and do not grow with the attempts. */
export async function soakReports() {
  console.log(`${figure(FAILURES)} failed calls, and one call with as many attempts`);
  const perRound = FAILURES / ROUNDS;
  const policy = wrap(retry(1), timeout(60_000));
  const heaps = [];
  let explained = 0;
  for (let round = 0; round < ROUNDS; round++) {
    await runMany({ to: perRound, atOnce: 100 }, async () => {
      const error = await policy.execute(() => Promise.reject(new Error())).catch((each) => each);
      if (explain(error)?.attemptCount === 2) explained++;
    });
    heaps.push(await settledHeap());
  }
  check(explained === FAILURES, 'every failure has its report', figure(explained));
  checkFlat('the heap is flat when errors are dropped', heaps);

  const during = [];
  const result = await wrap(retry(Infinity), timeout(60_000)).execute(async ({ attempt }) => {
    if (attempt % perRound === 0) during.push(await settledHeap());
    if (attempt < FAILURES) throw new Error();
    return {};
  });
  const { attemptCount, attempts } = explain(result);
  const isBounded = attemptCount === FAILURES && attempts.length === 20;
  check(isBounded, 'the report is bounded', `${attempts.length} of ${figure(attemptCount)}`);
  checkFlat('the heap is flat under endless retries', during);
}
