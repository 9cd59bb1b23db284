/* global addEventListener, removeEventListener, setOffline */
// For a browser. The runner gives the page `setOffline`, which also cuts it off from loopback.
import { circuitBreaker, consecutiveFailures, gate, handleTransientHttp } from 'lorikeet';
import { resilientFetch, standardHttpPolicy, timeout, waitAndRetry, wrap } from 'lorikeet';
import { equal, pause, rejects } from './harness.js';

const HEALTHY = { headers: { 'x-attempt': '3' } };

async function until(condition) {
  while (!condition()) await pause(5);
}

async function whileOffline(work) {
  await setOffline(true);
  try {
    await until(() => !navigator.onLine);
    return await work();
  } finally {
    await setOffline(false);
    await until(() => navigator.onLine);
  }
}

export default {
  async 'thirteen calls while offline leave the circuit closed'(url) {
    const fetch = resilientFetch({ policy: standardHttpPolicy({ retry: { delayMs: 0 } }) });
    await whileOffline(async () => {
      for (let i = 0; i < 13; i++) await rejects(fetch(`${url}/503`, HEALTHY), TypeError);
    });
    equal(await (await fetch(`${url}/503`, HEALTHY)).text(), 'sunny');
  },

  async 'a lost connection counts again once the browser is back'(url) {
    const policy = circuitBreaker({ trip: consecutiveFailures(1) });
    const fetch = resilientFetch({ policy });
    await whileOffline(() => rejects(fetch(`${url}/reset`), TypeError));
    equal(policy.state, 'closed');
    await rejects(fetch(`${url}/reset`), TypeError);
    equal(policy.state, 'open');
  },

  async 'a gate that follows the network holds a call, with its retries unspent'(url) {
    const online = gate({ maxWaitMs: 300_000 });
    const follow = () => (navigator.onLine ? online.resume() : online.pause());
    for (const type of ['online', 'offline']) addEventListener(type, follow);
    const handle = handleTransientHttp();
    const attempts = [];
    const fetch = resilientFetch({
      policy: wrap(waitAndRetry({ handle }), online, circuitBreaker({ handle }), timeout(10_000)),
      beforeAttempt: ({ attempt }) => void attempts.push(attempt),
    });
    let call;
    await whileOffline(async () => {
      await until(() => online.state === 'paused');
      call = fetch(`${url}/503`, HEALTHY);
      await until(() => online.queued);
    });
    equal([await (await call).text(), attempts], ['sunny', [1]]);
    for (const type of ['online', 'offline']) removeEventListener(type, follow);
  },
};
