import { quantile } from '../measure.js';
import { describeDraw, drawHealthy, drawQuota } from '../quota/draw.js';
import { openLoopTrial, trial } from '../quota/trial.js';
import { HELD_OUT_SEED } from '../random.js';
import { atMost, percent, times, whole } from '../report.js';

export const defaultSeed = HELD_OUT_SEED;

const QUOTAS = 120;
const HEALTHY_SERVERS = 40;

/** Each seed has draws of its own, so that those used for tuning are not the published ones. */
async function runAll(seed, count, draw, run) {
  const results = [];
  for (let i = 0; i < count; i++) {
    const setting = draw(seed * 1_000 + i);
    const { time, failedShare, shed } = await run(setting);
    results.push({ setting, time, failedShare, shed });
  }
  return results;
}

export async function quotaDrawn(seed) {
  const quotas = await runAll(seed, QUOTAS, drawQuota, trial);
  const healthy = await runAll(seed, HEALTHY_SERVERS, drawHealthy, openLoopTrial);
  const plain = quotas.filter(({ setting }) => !setting.spuriousRate);
  const spurious = quotas.filter(({ setting }) => setting.spuriousRate);
  // The last number is how many runs of the held-out seed miss the target. CI fails if more do.
  const measures = [
    ['A quota: time, of the least', plain, 'time', 3, times, 2],
    ['A quota: calls that failed', plain, 'failedShare', 0.01, percent, 2],
    ['A quota and random 429s: time, of the least', spurious, 'time', 5, times, 1],
    ['A quota and random 429s: calls that failed', spurious, 'failedShare', 0.01, percent, 0],
    ['Random 429s and no quota: calls shed', healthy, 'shed', 0.11, percent, 3],
  ];
  const rows = [];
  const targets = [];
  const unmet = [];
  for (const [name, results, key, bound, format, measuredMisses] of measures) {
    const values = results.map((result) => result[key]);
    const worst = results.reduce((a, b) => (b[key] > a[key] ? b : a));
    const misses = values.filter((value) => value > bound).length;
    rows.push({
      Measure: name,
      Median: format(quantile(values, 0.5)),
      Worst: format(worst[key]),
      'Over the target': `${misses} of ${values.length}`,
      'Worst draw': `${worst.setting.seed}: ${describeDraw(worst.setting)}`,
    });
    const atWorst = atMost(`${name}, at worst`, worst[key], bound, format);
    if (measuredMisses) {
      const what = `${name}, runs over the target (the measured level, not a target)`;
      targets.push(atMost(what, misses, measuredMisses, whole));
      unmet.push(atWorst);
    } else targets.push(atWorst);
  }
  const medianShed = quantile(
    healthy.map(({ shed }) => shed),
    0.5,
  );
  targets.push(
    atMost('Random 429s and no quota: calls shed, in the median', medianShed, 0.04, percent),
  );
  return {
    title: 'adaptiveRateLimit on servers and clients drawn at random',
    rows,
    targets,
    unmet,
  };
}
