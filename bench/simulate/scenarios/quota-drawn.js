import { quantile } from '../measure.js';
import { describeDraw, drawHealthy, drawQuota } from '../quota/draw.js';
import { openLoopTrial, trial } from '../quota/trial.js';
import { atMost, percent, times } from '../report.js';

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
  const measures = [
    ['A quota: time, of the least', plain, 'time', 3, times],
    ['A quota: calls that failed', plain, 'failedShare', 0.01, percent],
    ['A quota and random 429s: time, of the least', spurious, 'time', 5, times],
    ['A quota and random 429s: calls that failed', spurious, 'failedShare', 0.01, percent],
    ['Random 429s and no quota: calls shed', healthy, 'shed', 0.11, percent],
  ];
  const rows = [];
  const targets = [];
  for (const [name, results, key, bound, format] of measures) {
    const values = results.map((result) => result[key]);
    const worst = results.reduce((a, b) => (b[key] > a[key] ? b : a));
    rows.push({
      Measure: name,
      Median: format(quantile(values, 0.5)),
      Worst: format(worst[key]),
      'Over the target': `${values.filter((value) => value > bound).length} of ${values.length}`,
      'Worst draw': `${worst.setting.seed}: ${describeDraw(worst.setting)}`,
    });
    targets.push(atMost(`${name}, at worst`, worst[key], bound, format));
  }
  return { title: 'adaptiveRateLimit on servers and clients drawn at random', rows, targets };
}

export const onRequest = true;
