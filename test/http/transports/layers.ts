import {
  consecutiveFailures,
  noOp,
  policiesIn,
  standardHttpPolicy,
  TimeoutRejectedError,
} from 'lorikeet';
import { describe, expect, it, vi } from 'vitest';
import { errorOf, hang, serveInTurn } from '../support.js';
import { statusOf } from './support.js';

const LAYERS = {
  name: 'inventory',
  totalTimeout: 9_000,
  retry: 1,
  bulkhead: 7,
  circuitBreaker: { breakMs: 123 },
  attemptTimeout: 2_000,
};

export function describeLayers({ create }) {
  describe("the standard policy's options, given to the client", () => {
    it('make the policy that standardHttpPolicy makes', () => {
      expect(create(LAYERS).policy.describe()).toEqual(standardHttpPolicy(LAYERS).describe());
      expect(create({}).policy.describe()).toEqual(standardHttpPolicy().describe());
    });

    it('set the retries, whose hook sees a response', async () => {
      const { url, requests } = await serveInTurn(503);
      const onRetry = vi.fn();
      const { send } = create({ name: 'inventory', retry: { retries: 1, delayMs: 0, onRetry } });
      expect(await statusOf(send(url))).toBe(503);
      expect(requests).toHaveLength(2);
      const [{ pipeline, outcome }] = onRetry.mock.lastCall;
      expect([pipeline, outcome.value.status]).toEqual(['inventory', 503]);
    });

    it("set each origin's breaker and bulkhead", async () => {
      const { url } = await serveInTurn(503);
      const circuitBreaker = { trip: consecutiveFailures(1) };
      const { send, policy } = create({ retry: false, bulkhead: 7, circuitBreaker });
      await statusOf(send(url));
      expect(await errorOf(send(url))).toMatchObject({ name: 'BrokenCircuitError' });
      expect(policiesIn(policy, 'bulkhead')[0].policy.describe().settings.limit).toBe(7);
    });

    it.each(['attemptTimeout', 'totalTimeout'])('set %s', async (layer) => {
      const { url } = await serveInTurn(hang);
      const error = await errorOf(create({ retry: false, [layer]: 20 }).send(url));
      expect(error).toBeInstanceOf(TimeoutRejectedError);
      expect(error.policy).toBe(layer);
    });

    it.each([...Object.entries(LAYERS), ['retry', false], ['retry', 0]])(
      'cannot go with a policy: %s %o',
      (option, value) => {
        for (const policy of [noOp(), () => noOp()]) {
          expect(() => create({ policy, [option]: value })).toThrow(
            `give policy or ${option}, not both`,
          );
        }
      },
    );

    it('count as absent when undefined', () => {
      const policy = noOp();
      expect(create({ policy, retry: undefined }).policy).toBe(policy);
      expect(create({ policy: undefined, name: 'a' }).policy.name).toBe('a');
    });

    it('are checked at once', () => {
      expect(() => create({ retry: 'often' })).toThrow(/^resilient\w+: retry must be/);
      expect(() => create({ bulkhead: { limit: 0 } })).toThrow('bulkhead: limit must be');
    });

    it.each(['failover', 'adaptiveRateLimit'])('lack %s, and say what to write', (option) => {
      expect(() => create({ [option]: {} })).toThrow(`policy: standardHttpPolicy({ ${option} })`);
    });
  });
}
