import { expect, it } from 'vitest';
import {
  circuitBreaker,
  consecutiveFailures,
  definePolicy,
  executeStream,
  fallback,
  hedge,
  partition,
  retry,
  sleep,
  timeout,
  timing,
  wrap,
} from 'lorikeet';
import { logEvents } from 'lorikeet/telemetry';
import { failing, track } from '../support/calls.js';
import { tick, useFakeClock } from '../support/clock.js';
import { plainLogger } from '../support/loggers.js';

useFakeClock();

const hangs = (context) => sleep(60_000, context);
const breaker = () => circuitBreaker({ trip: consecutiveFailures(1) });

/** The lines that `run` causes, each as its policy, its event, and its attempt if it has one. */
async function linesOf(policy, run) {
  const { logger, lines } = plainLogger();
  logEvents(policy, logger);
  track(run());
  await tick(1_000);
  return lines.map((line) => `${line.policy} ${line.event} ${line.attempt ?? '-'}`);
}

it.each([
  [
    'a total timeout has none, and an attempt timeout has its own',
    () => [timeout({ name: 'total', ms: 250 }), retry(5), timeout({ name: 'each', ms: 200 })],
    hangs,
    ['each timeout 1', 'retry retry 1', 'total timeout -'],
  ],
  [
    'a fallback and a breaker outside the retry have none',
    () => [fallback({ value: 0 }), breaker(), retry(1)],
    failing(),
    ['retry retry 1', 'retry give-up 2', 'circuitBreaker break -', 'fallback fallback -'],
  ],
  [
    'a breaker inside the retry has it from the first attempt on',
    () => [retry(1), breaker()],
    failing(),
    ['circuitBreaker break 1', 'retry retry 1', 'circuitBreaker rejected 2'],
  ],
  [
    'a pipeline with no retry has none',
    () => [fallback({ value: 0 }), timing(), timeout(100)],
    hangs,
    ['timeout timeout -', 'timing custom -', 'fallback fallback -'],
  ],
  [
    'a success has it inside the retry only',
    () => [timing({ name: 'call' }), retry(1), timing({ name: 'each' })],
    () => 'rows',
    ['each custom 1', 'call custom -'],
  ],
  [
    'a retry counts from wherever it is nested',
    () => [partition({ key: () => 'k', create: () => wrap(retry(0)) }), timeout(100)],
    hangs,
    ['timeout timeout 1', 'retry give-up 1'],
  ],
  [
    "a hedge's attempts have it",
    () => [fallback({ value: 0 }), hedge({ delayMs: 50 }), timeout(100)],
    hangs,
    [
      'hedge hedge 2',
      'timeout timeout 1',
      'timeout timeout 2',
      'hedge give-up 2',
      'fallback fallback -',
    ],
  ],
  [
    "a custom policy's runs have it from the second on",
    () => [
      definePolicy({ kind: 'twice', run: (next) => next().catch(() => next()) }),
      timeout(100),
    ],
    hangs,
    ['timeout timeout -', 'timeout timeout 2'],
  ],
])('%s', async (_name, layers, action, expected) => {
  const policy = wrap(...layers());
  expect(await linesOf(policy, () => policy.execute(action))).toEqual(expected);
});

it("a nested call does not show its parent's attempt", async () => {
  const inner = timeout(100);
  const run = () => retry(1).execute((parent) => inner.execute(hangs, { parent }));
  expect(await linesOf(inner, run)).toEqual(['timeout timeout -', 'timeout timeout -']);
});

it('a stream that resumes has it inside the retry only', async () => {
  const policy = wrap(breaker(), retry(1), timeout(100));
  let opened = 0;
  async function* breaksOffThenHangs(context) {
    if (opened++) await hangs(context);
    yield 'a';
    throw new Error('lost');
  }
  async function run() {
    for await (const item of await executeStream(policy, breaksOffThenHangs, { resume: true })) {
      expect(item).toBe('a');
    }
  }
  expect(await linesOf(policy, run)).toEqual([
    'retry retry 1',
    'timeout timeout 2',
    'retry give-up 2',
    'circuitBreaker break -',
  ]);
});
