import { retry, waitAndRetry, wrap, timeout } from 'lorikeet';
import { describe, expect, it } from 'vitest';
import { serveInTurn, watchWarnings } from '../support.js';
import { statusOf } from './support.js';

export function describeRetryWarning({ create }) {
  describe('a retry with no handle', () => {
    it('lets a 503 pass, and each client warns of that once', async () => {
      const warnings = watchWarnings();
      const { url, requests } = await serveInTurn(503);
      const policy = wrap(waitAndRetry(), timeout(60_000));
      const { send } = create({ policy });
      await Promise.all([statusOf(send(url)), statusOf(send(url))]);
      expect(await statusOf(send(url))).toBe(503);
      expect(requests).toHaveLength(3);
      expect(warnings).toEqual([expect.stringMatching(/resilient\w+ did not retry a 503/)]);
      await statusOf(create({ policy }).send(url));
      expect(warnings).toHaveLength(2);
    });

    it.each(['buffer', 'stream'])('is also warned of with %s', async (option) => {
      const warnings = watchWarnings();
      const { url } = await serveInTurn(503);
      await statusOf(create({ policy: retry(), [option]: true }).send(url));
      expect(warnings).toHaveLength(1);
    });
  });
}
