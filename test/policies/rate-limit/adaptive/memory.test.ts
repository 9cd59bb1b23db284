import { adaptiveRateLimit, policiesIn, resilientFetch, standardHttpPolicy } from 'lorikeet';
import { inspect } from 'node:util';
import { expect, it, vi } from 'vitest';
import { record, track } from '../../../support/calls.js';
import { tick, useFakeClock } from '../../../support/clock.js';
import { collectGarbage } from '../../../support/gc.js';
import { left, ok, order } from './support.js';

useFakeClock();

async function heapUsed() {
  await collectGarbage();
  return process.memoryUsage().heapUsed;
}

/** A fetch that sends nothing. */
function client(answerTo) {
  const policy = standardHttpPolicy({ adaptiveRateLimit: true, retry: false, totalTimeout: false });
  const fetch = async (input) => new Response(null, answerTo(`${input.url ?? input}`));
  return { policy, send: resilientFetch({ policy, fetch }) };
}

const bearer = (token) => ({ headers: { authorization: `Bearer ${token}` } });

it('a limiter does not grow with its calls, nor with the quotas that a server names', async () => {
  const policy = adaptiveRateLimit();
  let count = 0;
  const answer = () => ok({ ratelimit: `"quota ${count++}";r=1000000;t=60` });
  const grow = async (calls) => {
    for (let i = 0; i < calls; i++) {
      await policy.execute(answer);
      vi.advanceTimersByTime(20);
    }
    return heapUsed();
  };
  const before = await grow(4_000);
  // A reading of the heap can be 400 kB off, so it takes this many calls to see a small leak.
  expect((await grow(40_000)) - before).toBeLessThan(1_000_000);
});

it.each([
  ['origins', (i) => [`http://host-${i}.invalid/`]],
  ['credentials', (i) => ['http://host.invalid/', bearer(i)]],
])('the standard policy does not grow with its %s, paused or not', async (_name, requestOf) => {
  let count = 0;
  const { policy, send } = client(() => (count % 2 ? ok(left(5, 60)) : order(3_000)));
  const grow = async (calls) => {
    for (let i = 0; i < calls; i++) await send(...requestOf(count++));
    return heapUsed();
  };
  const before = await grow(1_200);
  // A limiter that stayed would take several kilobytes.
  expect((await grow(1_000)) - before).toBeLessThan(1_000_000);
  expect(policiesIn(policy, 'adaptiveRateLimit')).toHaveLength(1_000);
});

it('a limiter with waiting calls outlasts any number of other credentials', async () => {
  const { send } = client((url) => (url.endsWith('spent') ? order(60) : ok()));
  await send('http://host.invalid/spent', bearer('busy'));
  const first = track(send('http://host.invalid/', bearer('busy')));
  for (let i = 0; i < 1_100; i++) await send('http://host.invalid/', bearer(i));
  const second = track(send('http://host.invalid/', bearer('busy')));
  await tick(59_000);
  expect([first.state, second.state]).toEqual(['pending', 'pending']);
  await tick(2_000);
  expect([first.state, second.state]).toEqual(['fulfilled', 'fulfilled']);
});

it.each([
  ['authorization', (secret) => ['', bearer(secret)]],
  ['x-api-key', (secret) => ['', { headers: { 'x-api-key': secret } }]],
  ['the query', (secret) => [`?api_key=${secret}`]],
])('a credential in %s has its own limiter, and is shown nowhere', async (_name, requestOf) => {
  const { policy, send } = client(() => order(60));
  const events = record(policy);
  for (const secret of ['s3cret-one', 's3cret-two']) {
    const [query, init] = requestOf(secret);
    await send(`http://host.invalid/${query}`, init);
  }
  const limiters = policiesIn(policy, 'adaptiveRateLimit');
  expect(limiters).toHaveLength(2);
  expect(events.filter(({ type }) => type === 'pause')).toHaveLength(2);
  expect(inspect([limiters, policy.describe(), events], { depth: 8 })).not.toContain('s3cret');
});

it.each([
  'AWS4-HMAC-SHA256 Credential=WHO/20260101/s3, SignedHeaders=host, Signature=SIGNED',
  'HMAC-SHA256 Credential=WHO&SignedHeaders=host&Signature=SIGNED',
  'SharedKey WHO:SIGNED=',
  'AWS WHO:SIGNED=',
])('requests signed as %s have one limiter for each signer', async (form) => {
  const { policy, send } = client(() => ok());
  for (const [i, signer] of ['ann', 'ann', 'bob', 'ann', 'bob'].entries()) {
    const authorization = form.replace('WHO', signer).replace('SIGNED', `signature${i}`);
    await send('http://host.invalid/', { headers: { authorization } });
  }
  expect(policiesIn(policy, 'adaptiveRateLimit')).toHaveLength(2);
});
