import { longStreams, SLOWDOWNS } from '../bulkhead/cases.js';
import { scenarioSeeds } from '../bulkhead/draw.js';
import { describeHealthy, drawHealthy, playHealthy } from '../bulkhead/healthy-server.js';
import { quantile } from '../measure.js';
import { HELD_OUT_SEED } from '../random.js';
import { atMost, percent, whole } from '../report.js';

export const defaultSeed = HELD_OUT_SEED;

const DRAWS = 60;
const CASE_SEEDS = 5;

const GROUPS = [
  { name: 'drawn at random', storyOf: drawHealthy, count: DRAWS },
  { name: 'long streams', storyOf: longStreams, mostShed: 0.05 },
  ...Object.entries(SLOWDOWNS).map(([name, storyOf]) => ({ name, storyOf })),
];

export async function bulkheadHealthy(seed) {
  const rows = [];
  const targets = [];
  for (const { name, storyOf, count = CASE_SEEDS, mostShed = 0.11 } of GROUPS) {
    const stories = scenarioSeeds(seed, count).map(storyOf);
    const shed = [];
    for (const story of stories) shed.push(await playHealthy(story));
    const [median, worst] = [quantile(shed, 0.5), Math.max(...shed)];
    const culprit = stories[shed.indexOf(worst)];
    rows.push({
      Server: name,
      Runs: whole(count),
      'Median shed': percent(median),
      Mean: percent(shed.reduce((a, b) => a + b) / count),
      Worst: percent(worst),
      'Worst run': storyOf === drawHealthy ? `${culprit.seed}: ${describeHealthy(culprit)}` : '',
    });
    targets.push(
      atMost(`${name}: shed in the median run`, median, 0.04, percent),
      atMost(`${name}: shed in the worst run`, worst, mostShed, percent),
    );
  }
  return { title: 'adaptiveBulkhead on healthy servers that change', rows, targets };
}
