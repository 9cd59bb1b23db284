// The section of docs/http-auth.md on refresh tokens that work only once.
import { describe, expect, it } from 'vitest';
import { record } from '../support/calls.js';
import { eventually, quickFetch, serveInTurn } from './support.js';

describe("a renewal that outlasts the attempt's timeout", () => {
  /** The refresh tokens spent by a call that times out in a renewal, and one that gets a 401. */
  async function spentWith(share) {
    const { url } = await serveInTurn(200, 401, 200);
    const spent = [];
    let respond;
    const slowServer = new Promise((resolve) => (respond = resolve));
    let refreshToken = 1;
    async function renew() {
      const given = refreshToken;
      spent.push(given);
      await slowServer;
      refreshToken = given + 1;
      return `access-${given}`;
    }
    let attempts = 0;
    const api = quickFetch(
      { auth: { origins: [url], token: share(renew) }, beforeAttempt: () => void attempts++ },
      { attemptTimeout: { ms: () => (attempts ? Infinity : 20) } },
    );
    const events = record(api.policy);
    const call = api(url);
    await eventually(() => expect(attempts).toBe(2));
    respond();
    expect((await call).status).toBe(200);
    expect(events.map(({ type }) => type)).toContain('timeout');
    expect((await api(url)).status).toBe(200);
    return spent;
  }

  it('spends the refresh token twice', async () => {
    expect(await spentWith((renew) => renew)).toEqual([1, 1, 2]);
  });

  it('spends each once if it is shared, and a later 401 still renews', async () => {
    let renewal;
    const shared = (renew) => () => (renewal ??= renew().finally(() => (renewal = undefined)));
    expect(await spentWith(shared)).toEqual([1, 2]);
  });
});
