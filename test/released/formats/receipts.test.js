import { describe, expect, it } from 'vitest';
import { DIRECTIONS, HOUR_MS, succeed } from './builds.js';
import { ODD_NAME, useFleet } from './redis.js';

const fleet = useFleet();

/**
 * Options for two policies on one Redis. Every command of the second carries the id and time of the
 * first's latest command, as it would if the client had sent that one again.
 */
function sentTwice() {
  let stamp;
  const through = (change) => ({
    ...fleet.first,
    redis: {
      sendCommand() {},
      eval: (...args) => fleet.admin.eval(...change(args)),
      evalsha: (...args) => fleet.admin.evalsha(...change(args)),
    },
  });
  const original = through((args) => {
    stamp = args.slice(-3, -1);
    return args;
  });
  return [original, through((args) => args.toSpliced(-3, 2, ...stamp))];
}

describe.each(DIRECTIONS)('a receipt, %s', (_direction, writer, reader) => {
  it.each(['sliding-window', 'token-bucket'])(
    'keeps a %s from charging twice',
    async (algorithm) => {
      const quota = { name: ODD_NAME, algorithm, limit: 10, perMs: 100 * HOUR_MS, cost: 8 };
      const [original, again] = sentTwice();
      expect(await succeed(writer.sharedRateLimit({ ...original, ...quota }))).toBe('ok');
      const limiter = reader.sharedRateLimit({ ...again, ...quota, whenDown: 'reject' });
      expect(await succeed(limiter)).toBe('ok');
      expect(limiter.describe().state).toMatchObject({ available: 2, redis: 'up' });
    },
  );

  it('keeps a deletion from removing a later entry', async () => {
    const entry = { lorikeet: 1, expiresAt: Date.now() + HOUR_MS, ttlMs: HOUR_MS, value: 'later' };
    const [original, again] = sentTwice();
    const store = writer.redisCache(fleet.second);
    await writer.redisCache(original).delete(ODD_NAME);
    await store.set(ODD_NAME, entry, HOUR_MS);
    await reader.redisCache(again).delete(ODD_NAME);
    expect(await store.get(ODD_NAME)).toEqual(entry);
  });
});
