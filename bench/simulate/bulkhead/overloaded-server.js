// A server that is offered more than it can serve.
import { adaptiveBulkhead, bulkhead, executeStream, timeout, wrap } from '../../../dist/index.js';
import { onVirtualClock } from '../clock.js';
import { quantile } from '../measure.js';
import { LATENCIES } from '../mix.js';
import { seeded } from '../random.js';
import { ModelServer, SharingServer, speedOf } from '../server.js';
import { describe, drawsOf } from './draw.js';
import { drain, offerTraffic } from './traffic.js';

/** The overload lasts for this many calls in a row, and long enough to serve this many a client. */
const ROUND_TRIPS = 150;
const FEWEST_CALLS = 3_000;
/** The load before the overload, as a share of the capacity. */
const CALM_LOAD = 0.6;
/** A response is useful if it takes at most this many times the unloaded p99. */
const PATIENCE = 5;

export function drawOverload(seed) {
  const { chance, between, oneOf } = drawsOf(seed);
  const kind = oneOf(['queues', 'shares', 'thrashes', 'refuses']);
  const workers = Math.round(between(2, 200));
  const roundTripMs = between(5, 500);
  const networkMs = roundTripMs * between(0.01, 0.5);
  // A stream's first item comes within the round trip, and the stream keeps its worker to the end.
  const streamFactor = chance(0.2) ? between(2, 100) : 1;
  const meanMs = streamFactor * (roundTripMs - networkMs);
  const story = {
    ...{ seed, kind, workers, networkMs, streamFactor, meanMs },
    shape: oneOf(['constant', 'narrow', 'exponential', 'heavy tail', '3% 50 times slower']),
    thrash: kind === 'thrashes' ? between(0.1, 1) : 0,
    load: between(1.2, 4),
    onset: oneOf(['from the start', 'workers are lost', 'demand jumps', 'demand creeps up']),
    // Each client may always have one call in flight, so more clients than workers cannot be limited.
    clients: chance(0.3) ? Math.min(workers, Math.round(between(2, 8))) : 1,
    hasTimeout: chance(0.3),
    gapMs: chance(0.2) ? between(1e3, 1e8) : 0,
  };
  const fewestMs = (story.clients * FEWEST_CALLS * meanMs) / workers;
  return { ...story, ms: Math.max(ROUND_TRIPS * (meanMs + networkMs), fewestMs) };
}

export const describeOverload = (story) =>
  describe(
    `${story.kind}${story.thrash ? ` (${story.thrash.toFixed(2)})` : ''}`,
    `${story.workers} workers`,
    `${Math.round(story.meanMs)} + ${Math.round(story.networkMs)} ms, ${story.shape}`,
    `load x${story.load.toFixed(1)}, ${story.onset}`,
    story.streamFactor > 1 && `streams x${Math.round(story.streamFactor)}`,
    story.clients > 1 && `${story.clients} clients`,
    story.hasTimeout && 'timeout',
    story.gapMs && 'an idle gap',
  );

/**
 * The most that any fixed limit on the requests inside the server could get from it, as a share of
 * its capacity. Arrivals are random, so a server with no queue, or one that thrashes, cannot be kept
 * fully busy. The requests inside are a birth-death process, which is solved here for each limit.
 */
function bestShare({ kind, workers, thrash, load }) {
  if (kind === 'queues' || kind === 'shares') return 1;
  let [best, shedShare] = [0, 1];
  for (let limit = 1; limit <= (kind === 'refuses' ? workers : 4 * workers); limit++) {
    const served = (limit * speedOf(limit, workers, thrash)) / workers;
    shedShare = (load * shedShare) / (served + load * shedShare);
    best = Math.max(best, load * (1 - shedShare));
  }
  return best;
}

function serverOf({ seed, kind, workers, thrash, networkMs }, serviceMs) {
  const Server = kind === 'queues' || kind === 'refuses' ? ModelServer : SharingServer;
  const server = new Server({ seed, workers, serviceMs, queue: kind === 'refuses' ? 0 : Infinity });
  return Object.assign(server, { thrash, networkMs });
}

/**
 * Resolves to the `goodput` of the overload, as a share of the best, and its `slowdown`, which is the
 * p99 of its responses over the unloaded p99. Both include its onset. A stream responds at its commit.
 */
export function playOverload(story, create = adaptiveBulkhead) {
  const { seed, workers, meanMs, networkMs, load, onset, clients = 1, streamFactor = 1 } = story;
  const { ms: overloadMs, gapMs = 0 } = story;
  const serviceMs = LATENCIES[story.shape](meanMs);
  const random = seeded(seed + 3_000);
  const unloaded = Array.from({ length: 20_000 }, () => serviceMs(random) / streamFactor);
  const unloadedP99 = quantile(unloaded, 0.99) + networkMs;
  const patienceMs = PATIENCE * unloadedP99;
  const capacity = (1_000 * workers) / meanMs;
  const calmMs =
    onset === 'from the start' ? 0 : overloadMs / (onset === 'demand creeps up' ? 2 : 8);
  const loadAt = (at) => {
    if (at >= calmMs || onset === 'workers are lost') return load;
    return onset === 'demand jumps' ? CALM_LOAD : CALM_LOAD + ((load - CALM_LOAD) * at) / calmMs;
  };
  const traffic = {
    seed,
    ms: calmMs + overloadMs,
    perSecondAt: (at) => capacity * loadAt(at),
    gaps: [{ at: calmMs + overloadMs / 2, ms: gapMs }],
  };

  return onVirtualClock(seed, async () => {
    const server = serverOf(story, serviceMs);
    if (onset === 'workers are lost') {
      server.workers = Math.ceil((workers * load) / CALM_LOAD);
      setTimeout(() => (server.workers = workers), calmMs);
    }
    const policies = Array.from({ length: clients }, () =>
      story.hasTimeout ? wrap(create(), timeout(patienceMs)) : create(),
    );
    async function* stream(onFirstItem) {
      let ended;
      await new Promise((deliver, reject) => {
        ended = server.request({ share: 1 / streamFactor, deliver }).catch(reject);
      });
      yield onFirstItem();
      await ended;
    }

    const latencies = [];
    let useful = 0;
    await offerTraffic(traffic, async (at) => {
      const policy = policies[Math.floor(Math.random() * clients)];
      const startedAt = performance.now();
      let ms;
      const onResponse = () => (ms = performance.now() - startedAt);
      if (streamFactor > 1) await drain(executeStream(policy, () => stream(onResponse)));
      else await policy.execute(server.call).then(onResponse);
      if (at >= calmMs) latencies.push(ms);
      // Work that is still in hand when the traffic stops would otherwise count as extra capacity.
      const endedAt = performance.now();
      if (endedAt >= calmMs && endedAt < traffic.ms + gapMs && ms <= patienceMs) useful++;
    });
    return {
      goodput: useful / ((bestShare(story) * capacity * overloadMs) / 1_000),
      slowdown: quantile(latencies, 0.99) / unloadedP99,
    };
  });
}

/**
 * The goodput of the best of several fixed limits, each in force from the first call. It shows what
 * a client could get that knew the server's capacity in advance.
 */
export async function playWithHindsight(story) {
  const { workers, networkMs, meanMs, clients = 1 } = story;
  const enough = (workers * (1 + networkMs / meanMs)) / clients;
  const limits = new Set([0.8, 1, 1.25].map((share) => Math.max(1, Math.round(share * enough))));
  let best = 0;
  for (const limit of limits) {
    best = Math.max(best, (await playOverload(story, () => bulkhead({ limit }))).goodput);
  }
  return best;
}
