import { describe, expect, it } from 'vitest';
import { DIRECTIONS, succeed } from './builds.js';
import { ODD_NAME, useFleet } from './redis.js';

const fleet = useFleet();
const FULL = 'LORIKEET_BULKHEAD_FULL';

/** Takes a slot, and resolves to the function that gives it back. */
const takeSlot = (bulkhead) =>
  new Promise((resolve, reject) => {
    const call = bulkhead.execute(
      () =>
        new Promise((end) =>
          resolve(async () => {
            end();
            await call;
            await bulkhead.sync();
          }),
        ),
    );
    call.catch(reject);
  });

describe.each(DIRECTIONS)('a shared bulkhead, %s', (_direction, writer, reader) => {
  const slots = { name: ODD_NAME, limit: 2, leaseMs: 60_000, whenDown: 'reject' };
  const first = (options) => writer.sharedBulkhead({ ...fleet.first, ...slots, ...options });
  const second = (options) => reader.sharedBulkhead({ ...fleet.second, ...slots, ...options });

  it('leaves one build the slots that the other does not hold', async () => {
    const [holding, asking] = [first(), second()];
    const freeOne = await takeSlot(holding);
    const freeOther = await takeSlot(asking);
    expect([await succeed(holding), await succeed(asking)]).toEqual([FULL, FULL]);
    expect(asking.describe().state).toMatchObject({ available: 0, redis: 'up' });
    await freeOne();
    expect(await succeed(asking)).toBe('ok');
    await freeOther();
  });

  it('gives a freed slot to a call that waits in the other build', async () => {
    const [holding, waiting] = [first({ limit: 1 }), second({ limit: 1, queue: 1, pollMs: 10 })];
    const free = await takeSlot(holding);
    const call = succeed(waiting);
    await expect.poll(() => waiting.queued, { timeout: 20_000 }).toBe(1);
    await free();
    expect(await call).toBe('ok');
    await waiting.sync();
  });
});
