// Tries each store and queue at ten times its usual size, in a process of its own with a capped heap.
import { spawnSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { Redis } from 'ioredis';
import * as lorikeet from '../../dist/index.js';
import { sharedBulkhead } from '../../dist/redis.js';
import { check, Counts, figure, runMany, settledHeap } from './checks.js';

const HEAP_CAP_MB = 256;
const QUEUE = 100_000;
const OFFERED = 110_000;
const KEYS = 10_000;

const never = () => new Promise(() => undefined);
const nameOf = (error) => error.name;

/** Offers a tenth more than fits, each at a priority of its own, and then cancels those that wait. */
async function overfill(policy, measure) {
  const caller = new AbortController();
  const endings = new Counts();
  const stop = new Error('stop');
  const wait = ({ signal }) =>
    new Promise((_, reject) => signal.addEventListener('abort', () => reject(stop)));
  const count = (error) => endings.add(error === stop ? 'cancelled' : 'refused');
  for (let i = 0; i < OFFERED; i++) {
    policy.execute(wait, { signal: caller.signal, priority: (i * 7_919) % 100_003 }).catch(count);
    if (i % 1_000 === 0) await new Promise(setImmediate);
  }
  await measure();
  const { queued } = policy.describe().state;
  caller.abort(stop);
  await new Promise(setImmediate);
  const held = queued > QUEUE * 0.99 && queued <= QUEUE && endings.total === OFFERED;
  return [held && !policy.describe().state.queued, `${figure(queued)} waited; ${endings}`];
}

/** Each gives whether the bound held, and what it saw. It calls `measure` when it is fullest. */
const CASES = {
  "a bulkhead's queue": (measure) =>
    overfill(lorikeet.bulkhead({ limit: 10, queue: QUEUE }), measure),

  "a paused gate's queue"(measure) {
    const gate = lorikeet.gate({ queue: QUEUE });
    gate.pause();
    return overfill(gate, measure);
  },

  async "a paused adaptiveRateLimit's queue"(measure) {
    const policy = lorikeet.adaptiveRateLimit({ queue: QUEUE });
    await policy.execute(
      () => new Response('', { status: 429, headers: { 'retry-after': '600' } }),
    );
    return overfill(policy, measure);
  },

  "a sharedBulkhead's queue, with Redis down": (measure) => {
    // Never connected, and it refuses every command at once.
    const redis = new Redis({ host: '127.0.0.1', lazyConnect: true });
    redis.disconnect();
    return overfill(sharedBulkhead({ redis, name: 'soak', limit: 10, queue: QUEUE }), measure);
  },

  async "an observing rateLimit's shadow queue"(measure) {
    const options = { limit: 1, perMs: 1_000, queue: Infinity, observeOnly: true };
    const policy = lorikeet.rateLimit(options);
    let ran = 0;
    await runMany({ to: 1_000_000, atOnce: 10 }, () => policy.execute(() => ran++));
    await measure();
    return [ran === 1_000_000 && !policy.describe().state.queued, `${figure(ran)} calls ran`];
  },

  async "failover's targets"(measure) {
    const targets = Array.from({ length: KEYS }, (_, i) => i);
    const policy = lorikeet.failover({ targets, pick: 'fastest' });
    const down = new Error('down');
    let tried = 0;
    await policy.execute(() => Promise.reject((tried++, down))).catch(nameOf);
    await measure();
    return [tried === policy.describe().policies.length, `one call tried ${figure(tried)}`];
  },

  async 'the quotas of origins and credentials'(measure) {
    const headers = { ratelimit: '"default";r=99;t=60' };
    const api = lorikeet.resilientFetch({
      policy: lorikeet.standardHttpPolicy({ adaptiveRateLimit: true }),
      fetch: async () => new Response(null, { headers }),
    });
    await runMany({ to: 10 * KEYS, atOnce: 10 }, (i) =>
      api(`http://127.0.0.1:${1_024 + (i % KEYS)}/`, { headers: { authorization: `key ${i}` } }),
    );
    await measure();
    const kept = lorikeet.policiesIn(api, 'adaptiveRateLimit').length;
    return [kept === 1_000, `${figure(kept)} kept of ${figure(10 * KEYS)}`];
  },

  async 'the variants of a cached URL'(measure) {
    const api = lorikeet.resilientFetch({
      policy: lorikeet.cache({ ttlMs: 1e9, key: lorikeet.httpCacheKey }),
      fetch: async (_, { headers }) => new Response(new Headers(headers).get('x-tenant')),
    });
    let right = 0;
    await runMany({ to: KEYS, atOnce: 10 }, async (i) => {
      const response = await api('http://127.0.0.1/', { headers: { 'x-tenant': `${i}` } });
      if ((await response.text()) === `${i}`) right++;
    });
    await measure();
    return [right === KEYS && !!api.policy, `${figure(right)} tenants got their own`];
  },

  async "the items held before a stream's commit"(measure) {
    let made = 0;
    async function* source() {
      while (made < KEYS) yield new Array(100).fill(made++);
      await never();
    }
    const items = lorikeet.executeStream(lorikeet.noOp(), source, { commitWhen: () => false });
    await items.next();
    await measure();
    await items.return();
    return [made === 1_000, `${figure(made)} held of ${figure(KEYS)}`];
  },

  async 'a document of settings'(measure) {
    const settings = { waitAndRetry: { delayMs: new Array(100_000).fill(1) } };
    await measure();
    const refusal = await Promise.resolve()
      .then(() => lorikeet.reconfigure(lorikeet.waitAndRetry(), settings))
      .catch((error) => error.message);
    return [/10,?000/.test(refusal), refusal];
  },
};

export function soakBounds() {
  console.log(`Stores and queues at ten times their size, under a heap of ${HEAP_CAP_MB} MB`);
  for (const name of Object.keys(CASES)) {
    const flags = [`--max-old-space-size=${HEAP_CAP_MB}`, '--expose-gc'];
    const args = [...flags, fileURLToPath(import.meta.url), name];
    const { status, stdout, stderr } = spawnSync(process.execPath, args, { encoding: 'utf8' });
    check(status === 0, name, stdout.trim() || stderr.trim().slice(0, 500));
  }
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const before = await settledHeap();
  let fullest;
  const [held, seen] = await CASES[process.argv[2]](async () => (fullest = await settledHeap()));
  console.log(`${seen}; ${figure((fullest - before) / 1e6)} MB at its fullest`);
  if (!held) process.exitCode = 1;
}
