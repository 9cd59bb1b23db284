import { thrashing } from '../bulkhead/cases.js';
import { scenarioSeeds } from '../bulkhead/draw.js';
import {
  describeOverload,
  drawOverload,
  playOverload,
  playWithHindsight,
} from '../bulkhead/overloaded-server.js';
import { quantile } from '../measure.js';
import { HELD_OUT_SEED } from '../random.js';
import { atLeast, atMost, percent, times, whole } from '../report.js';

export const defaultSeed = HELD_OUT_SEED;

const DRAWS = 60;
const CASE_SEEDS = 5;
/** The target is none. This many runs of the held-out seed miss it, and CI fails if more do. */
const MEASURED_MISSES = 2;

async function play(stories) {
  const runs = [];
  for (const story of stories) runs.push({ story, ...(await playOverload(story)) });
  return runs;
}

const isMiss = (run) => run.goodput < 0.75;
const missesIn = (runs) => runs.filter(isMiss).length;

function summarize(runs) {
  const goodputs = runs.map((run) => run.goodput);
  // A run with no response at all has no p99, and counts as the slowest.
  const slowdowns = runs.map((run) => run.slowdown || Infinity);
  return {
    median: quantile(goodputs, 0.5),
    worst: runs.reduce((a, b) => (b.goodput < a.goodput ? b : a)),
    slowdown: quantile(slowdowns, 0.5),
    rareSlowdown: quantile(slowdowns, 0.9),
  };
}

function rowOf(name, runs) {
  const { median, worst, slowdown, rareSlowdown } = summarize(runs);
  return {
    Server: name,
    Runs: whole(runs.length),
    'Goodput: median (worst)': `${percent(median)} (${percent(worst.goodput)})`,
    'Under 75%': whole(missesIn(runs)),
    'p99: median (9 in 10)': `${times(slowdown)} (${times(rareSlowdown)})`,
    'Worst run': `${worst.story.seed}: ${describeOverload(worst.story)}`,
  };
}

export async function bulkheadOverload(seed) {
  const drawn = await play(scenarioSeeds(seed, DRAWS).map(drawOverload));
  const lucky = await play(scenarioSeeds(seed, CASE_SEEDS).map(thrashing));
  const kinds = [...new Set(drawn.map((run) => run.story.kind))].sort();
  const groups = [
    ['drawn at random', drawn],
    ...kinds.map((kind) => [`of which: ${kind}`, drawn.filter((run) => run.story.kind === kind)]),
    ['thrashes, with lucky responses', lucky],
  ];
  const rows = groups.map(([name, runs]) => rowOf(name, runs));
  for (const run of drawn.filter(isMiss)) {
    const fixed = percent(await playWithHindsight(run.story));
    rows.push(rowOf(`a miss, where a fixed limit gets ${fixed}`, [run]));
  }
  const all = summarize(drawn);
  const targets = [
    atLeast('goodput in the median run', all.median, 0.85, percent),
    atMost(
      'runs under 75% (the measured level, not a target)',
      missesIn(drawn),
      MEASURED_MISSES,
      whole,
    ),
    atMost('p99 in the median run', all.slowdown, 3, times),
    atLeast('lucky responses: goodput in the median run', summarize(lucky).median, 0.85, percent),
    atLeast(
      'lucky responses: goodput in the worst run',
      summarize(lucky).worst.goodput,
      0.75,
      percent,
    ),
  ];
  const unmet = [atLeast('goodput in the worst run', all.worst.goodput, 0.75, percent)];
  return { title: 'adaptiveBulkhead on overloaded servers', rows, targets, unmet };
}
