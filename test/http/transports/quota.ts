import { policiesIn, RateLimitRejectedError, requestOf } from 'lorikeet';
import { inspect } from 'node:util';
import { describe, expect, it, vi } from 'vitest';
import { record } from '../../support/calls.js';
import { reply, serveInTurn } from '../support.js';
import { statusOf } from './support.js';
import { minting } from './tokens.js';

const spent = reply(429, { 'retry-after': '3600' });
const bearer = (token) => ({ headers: { authorization: `Bearer ${token}` } });

export function describeQuota(quick) {
  describe('with adaptiveRateLimit', () => {
    const limited = (options?) => quick(options, { adaptiveRateLimit: true });

    it('a refusal pauses the calls of that origin and credential, and no others', async () => {
      const [own, other] = [await serveInTurn(spent, 200), await serveInTurn(200)];
      const api = limited();
      const events = record(api.policy);
      expect(await statusOf(api.send(own.url, bearer('alice')))).toBe(429);
      await expect(api.send(own.url, bearer('alice'))).rejects.toThrow(RateLimitRejectedError);
      expect(await statusOf(api.send(own.url, bearer('bob')))).toBe(200);
      expect(await statusOf(api.send(other.url, bearer('alice')))).toBe(200);
      const keys = policiesIn(api.policy, 'adaptiveRateLimit').map(({ key }) => key);
      expect(keys).toHaveLength(3);
      const shown = inspect([keys, api.policy.describe(), events], { depth: 6 });
      expect(shown).not.toContain('alice');
    });

    it('a spent quota that the server names holds back only its own paths', async () => {
      const search = reply(403, {
        'x-ratelimit-resource': 'search',
        'x-ratelimit-remaining': '0',
        'retry-after': '3600',
      });
      const core = reply(200, { 'x-ratelimit-resource': 'core', 'x-ratelimit-remaining': '4990' });
      const { url, requests } = await serveInTurn(search, core);
      const api = limited();
      const events = record(api.policy);
      expect(await statusOf(api.send(`${url}/api/v3/search/s3cret?q=a`))).toBe(403);
      expect(await statusOf(api.send(`${url}/api/v3/repos/s3cret`))).toBe(200);
      await expect(api.send(`${url}/api/v3/search/users`)).rejects.toThrow(RateLimitRejectedError);
      expect(requests).toHaveLength(2);
      // An outcome is the client's own response, which may have its URL.
      const own = events.map((event) => ({ ...event, outcome: undefined }));
      const shown = inspect([policiesIn(api.policy), api.policy.describe(), own], { depth: 6 });
      expect(shown).not.toContain('s3cret');
    });

    it('key divides an account, and does not join two', async () => {
      const { url } = await serveInTurn(spent, 200);
      const key = (context) => requestOf(context).url.split('/').at(-1);
      const api = quick({}, { adaptiveRateLimit: { key } });
      expect(await statusOf(api.send(`${url}/a/red`, bearer('alice')))).toBe(429);
      await expect(api.send(`${url}/b/red`, bearer('alice'))).rejects.toThrow(
        RateLimitRejectedError,
      );
      expect(await statusOf(api.send(`${url}/a/blue`, bearer('alice')))).toBe(200);
      expect(await statusOf(api.send(`${url}/a/red`, bearer('bob')))).toBe(200);
    });

    it('a credential from beforeAttempt counts, and the hook runs once for a send', async () => {
      const { url, requests } = await serveInTurn(spent, 200);
      const beforeAttempt = vi.fn(({ headers, request }) =>
        headers.set('x-api-key', request.url.split('/').at(-1)),
      );
      const api = limited({ beforeAttempt });
      await statusOf(api.send(`${url}/alice`));
      expect(await statusOf(api.send(`${url}/bob`))).toBe(200);
      expect(beforeAttempt).toHaveBeenCalledTimes(2);
      await expect(api.send(`${url}/alice`)).rejects.toThrow(RateLimitRejectedError);
      expect(requests.map(({ headers }) => headers['x-api-key'])).toEqual(['alice', 'bob']);
    });

    it("auth's tokens are one account, and another client's are another", async () => {
      const { url } = await serveInTurn(401, spent, 200);
      const first = limited({ auth: { origins: [url], token: minting() } });
      const second = quick({ policy: first.policy, auth: { origins: [url], token: minting() } });
      expect(await statusOf(first.send(url))).toBe(429);
      await expect(first.send(url)).rejects.toThrow(RateLimitRejectedError);
      expect(await statusOf(second.send(url))).toBe(200);
    });
  });
}
