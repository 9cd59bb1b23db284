import { explain, gate, standardHttpPolicy } from 'lorikeet';
import { describe, expect, it } from 'vitest';
import { closedUrl, cut, errorOf, hang, serveInTurn } from '../support.js';
import { drain, fileOf, serveFile } from './support.js';

const statusesOf = ({ attempts }) => attempts.map(({ status }) => status);

export function describeExplaining(quick, adapter) {
  /** The report of the object that the client itself gave for a response. */
  async function reportOf(call) {
    const response = await call;
    await drain(response);
    return explain(response.own ?? response);
  }

  describe('explain', () => {
    it('knows a response that took several attempts, and shows no path, query or header', async () => {
      const { url } = await serveInTurn(503, 502, 200);
      const headers = { authorization: 'Bearer secret' };
      const api = quick({}, { name: 'inventory' });
      const report = await reportOf(api.send(`${url}/secret?token=secret`, { headers }));
      expect(report).toMatchObject({
        pipeline: 'inventory',
        method: 'GET',
        origin: url,
        outcome: 'succeeded',
      });
      expect(statusesOf(report)).toEqual([503, 502, 200]);
      expect(`${report} ${JSON.stringify(report)}`).not.toContain('secret');
    });

    it('knows nothing of a response that came at once', async () => {
      const { url } = await serveInTurn(200);
      expect(await reportOf(quick().send(url))).toBeUndefined();
    });

    it('tells why a POST was not sent again', async () => {
      const { url } = await serveInTurn(500);
      const report = await reportOf(quick().send(url, { method: 'POST', body: 'a' }));
      expect(report).toMatchObject({
        outcome: 'failed',
        reason: 'not-repeatable',
        policy: 'retry',
      });
    });

    it("knows the client's own error", async () => {
      const report = explain(await errorOf(quick().send(await closedUrl())));
      expect(report.reason).toBe('exhausted');
      expect(report.attempts).toMatchObject(Array(4).fill({ outcome: 'threw' }));
      expect(String(report)).toMatch(adapter.networkError ?? /ECONNREFUSED|ERR_NETWORK/);
    });

    it('knows a timeout, whose message names the call', async () => {
      const { url } = await serveInTurn(503, hang);
      const ms = ({ attempt }) => (attempt === 1 ? Infinity : 20);
      const api = quick({}, { name: 'inventory', attemptTimeout: { ms }, totalTimeout: false });
      const error = await errorOf(api.send(`${url}/secret`));
      expect(error.message).toMatch(/^attemptTimeout: timed out after 20 ms/);
      expect(error.message).toContain(`(inventory, ${url}, 4 attempts, last failure: HTTP 503)`);
      expect(explain(error).attemptCount).toBe(4);
    });

    it('takes the name of the policy that a function picked', async () => {
      const { url } = await serveInTurn(503, 200);
      const policy = standardHttpPolicy({ name: 'picked', retry: { delayMs: 0 } });
      const report = await reportOf(adapter.create({ policy: () => policy }).send(url));
      expect(report.pipeline).toBe('picked');
    });

    it('knows the error that stands for a write which was rejected after a send', async () => {
      const { url } = await serveInTurn(500);
      const door = gate();
      const retry = { retries: 1, delayMs: 0, onRetry: () => void door.close() };
      const policy = standardHttpPolicy({ retry }).wrap(door);
      const init = { method: 'POST', body: 'a', headers: { 'idempotency-key': 'a' } };
      const error = await errorOf(adapter.create({ policy }).send(url, init));
      expect(error.code).toBe('LORIKEET_OUTCOME_UNKNOWN');
      expect(explain(error).attempts).toMatchObject([{ status: 500 }, { policy: 'gate' }]);
    });

    it('names the origins of a failover', async () => {
      const [first, second] = [await serveInTurn(503), await serveInTurn(200)];
      const origins = [first.url, second.url];
      const report = await reportOf(quick({}, { failover: { origins } }).send(first.url));
      expect(report.attempts.map(({ target }) => target)).toEqual(origins);
    });

    it('knows the error of a body that is cut', async () => {
      const { url } = await serveInTurn(503, cut);
      const { error } = await drain(await quick({ stream: true }).send(url));
      expect(explain(error).attempts).toMatchObject([{ status: 503 }, { outcome: 'threw' }]);
    });

    it('does not blame the status of a buffered body that is cut', async () => {
      const { url } = await serveInTurn(cut);
      const report = explain(await errorOf(quick({ buffer: true }).send(url)));
      expect(report.attemptCount).toBe(4);
      expect(String(report)).not.toContain('HTTP 200');
    });

    it('knows a response whose body was resumed', async () => {
      const file = fileOf(1_000);
      const { url } = await serveInTurn(serveFile(file, { cutAfter: 400 }), serveFile(file));
      const report = await reportOf(quick({ stream: { resume: true } }).send(url));
      expect(report.attempts).toMatchObject([{ outcome: 'threw' }, { outcome: 'returned' }]);
    });
  });
}
