// Draws servers and their clients at random. Every range is drawn on a logarithmic scale.
import { seeded } from '../random.js';
import { DIALECTS, KINDS } from './servers.js';

const MINUTE = 60_000;
const DAY = 86_400_000;
const WINDOWS_MS = [500, 1_000, 10_000, MINUTE];
const WITHOUT_QUOTA_HEADERS = ['Retry-After only', 'retry-after-ms only', 'no headers'];

/** These keep a run short, and the calls made at once below the limit's default queue. */
const MAX_LIMIT = 3_000;
const MAX_WORKERS = 5_000;

function dice(seed) {
  const random = seeded(seed);
  const between = (low, high) => low * (high / low) ** random();
  return {
    between,
    whole: (low, high) => Math.round(between(low, high)),
    chance: (share) => random() < share,
    oneOf: (choices) => choices[Math.floor(random() * choices.length)],
  };
}

/** A server with a quota, and more work than the quota allows at once. */
export function drawQuota(seed) {
  const { between, whole, chance, oneOf } = dice(seed);
  const perMs = between(1 / MINUTE, 3);
  const windowMs = oneOf(WINDOWS_MS.filter((ms) => perMs * ms >= 1 && perMs * ms <= MAX_LIMIT));
  const limit = Math.round(perMs * windowMs);
  const roundTripMs = between(5, 500);
  // Clients that cannot coordinate need a quota of which each can have two calls in every window.
  const clients = chance(0.3) ? Math.min(whole(2, 10), Math.ceil(limit / 2)) : 1;
  // Enough for six windows and ten seconds, and for one failed call to be under 1%.
  const least = Math.max(300, 6 * limit, 10_000 * perMs, 50 * clients);
  const calls = clients * Math.ceil(least / clients);
  const setting = {
    seed,
    kind: oneOf(Object.keys(KINDS)),
    dialect: oneOf(Object.keys(DIALECTS)),
    limit,
    windowMs,
    roundTripMs,
    workMs: between(5, 2_000),
    clients,
    calls,
    idleGapsMs: chance(0.25) ? [between(windowMs, DAY)] : [],
    spuriousRate: chance(0.3) ? between(0.01, 0.2) : 0,
  };
  if (WITHOUT_QUOTA_HEADERS.includes(setting.dialect)) {
    if (chance(0.2)) setting.streamMs = between(1_000, MINUTE);
    // As nginx does. The burst has to cover the network's jitter, or no client could use the quota.
    if (chance(0.25)) setting.burst = Math.ceil((perMs * roundTripMs) / 2);
    if (setting.burst) setting.kind = 'token bucket';
  }
  const callMs = roundTripMs + setting.workMs + (setting.streamMs ?? 0);
  const workers = chance(0.5) ? calls : between(1.5, 20) * Math.max(1, perMs * callMs);
  setting.workers = clients * Math.ceil(Math.min(workers, MAX_WORKERS) / clients);
  if (chance(0.2)) {
    const changed = Math.max(1, Math.round(limit * between(0.25, 4)));
    setting.changes = [[calls / perMs / 3, changed]];
  }
  return setting;
}

/** A server with no quota, which now and then refuses a call all the same, and steady traffic. */
export function drawHealthy(seed) {
  const { between, whole, chance, oneOf } = dice(seed);
  const perSecond = between(1 / 60, 3_000);
  return {
    seed,
    kind: 'fixed window',
    dialect: oneOf(WITHOUT_QUOTA_HEADERS),
    limit: Infinity,
    windowMs: 1_000,
    roundTripMs: between(5, 500),
    workMs: between(5, 2_000),
    spuriousRate: between(0.001, 0.2),
    perSecond,
    groupSize: chance(0.4) ? whole(5, 100) : 1,
    // Long enough for a backlog to reach the deadline or to fill the queue.
    calls: Math.min(20_000, Math.max(500, 120 * perSecond)),
    idleGapsMs: chance(0.25) ? [between(1_000, DAY)] : [],
  };
}

export const describeDraw = (draw) =>
  [
    draw.perSecond
      ? `${draw.perSecond.toPrecision(2)}/s in groups of ${draw.groupSize}`
      : `${draw.kind} of ${draw.limit} in ${draw.windowMs} ms, ${draw.workers} workers`,
    draw.burst && `burst ${draw.burst}`,
    draw.changes && `then ${draw.changes[0][1]}`,
    draw.dialect,
    `round trip ${Math.round(draw.roundTripMs)} ms`,
    draw.clients > 1 && `${draw.clients} clients`,
    draw.spuriousRate && `${(100 * draw.spuriousRate).toFixed(1)}% spurious`,
    draw.streamMs && 'streams',
    draw.idleGapsMs.length && 'idle gap',
  ]
    .filter(Boolean)
    .join('; ');
