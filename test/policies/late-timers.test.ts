import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { connect } from 'node:net';
import { bulkhead, executeStream, noOp, timeout, TimeoutRejectedError } from 'lorikeet';
import { afterEach, expect, it, onTestFinished, vi } from 'vitest';
import { held, track } from '../support/calls.js';
import { collect } from '../support/streams.js';

afterEach(() => void vi.useRealTimers());

const ECHO = `
  const { parentPort, workerData } = require('node:worker_threads');
  const server = require('node:net').createServer((socket) =>
    socket.on('error', () => {}).on('data', (data) =>
      socket.write(data, () => {
        Atomics.store(workerData, 0, 1);
        Atomics.notify(workerData, 0);
      })));
  server.listen(0, '127.0.0.1', () => parentPort.postMessage(server.address().port));`;

const block = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);

/** An action whose answer reaches its socket while this thread is blocked past a limit of 100 ms. */
async function answeredInAStall() {
  const answered = new Int32Array(new SharedArrayBuffer(4));
  const worker = new Worker(ECHO, { eval: true, workerData: answered });
  const [port] = await once(worker, 'message');
  const socket = connect(port, '127.0.0.1');
  onTestFinished(() => (socket.destroy(), worker.terminate()));
  await once(socket, 'connect');
  // From this phase of the loop, timers come before the next read.
  await new Promise(setImmediate);
  return {
    ask: () => (socket.write('ok'), once(socket, 'data').then(String)),
    stall: () => (Atomics.wait(answered, 0, 0, 5_000), block(200)),
  };
}

it('an answer that came during a stall beats the timeout', async () => {
  const { ask, stall } = await answeredInAStall();
  const call = timeout(100).execute(ask);
  stall();
  expect(await call).toBe('ok');
});

it('a slot that such an answer frees beats maxWaitMs', async () => {
  const { ask, stall } = await answeredInAStall();
  const policy = bulkhead({ limit: 1, queue: 1, maxWaitMs: 100 });
  const calls = Promise.all([policy.execute(ask), policy.execute(() => 'next')]);
  stall();
  expect(await calls).toEqual(['ok', 'next']);
});

/** Work that takes a few turns of the loop, and meets a second stall during its grace period. */
async function stalledTwice() {
  setTimeout(() => (block(200), setTimeout(block, 0, 300)), 1);
  for (const ms of [5, 1, 1]) await sleep(ms);
  return 'ok';
}

it('an answer beats the timeout though a second stall takes the grace period', async () => {
  expect(await timeout(100).execute(stalledTwice)).toBe('ok');
});

it('a source is not idle though a second stall takes the grace period', async () => {
  async function* source() {
    yield 'first';
    yield await stalledTwice();
  }
  expect(await collect(executeStream(noOp(), source, { idleMs: 100 }))).toEqual(['first', 'ok']);
});

it('a source is not idle though a second stall falls in the wait for its next item', async () => {
  const { ask, stall } = await answeredInAStall();
  async function* source() {
    yield 'first';
    setImmediate(stall);
    yield await ask();
    setImmediate(block, 300);
    yield await ask();
  }
  const items = await collect(executeStream(noOp(), source, { idleMs: 100 }));
  expect(items).toEqual(['first', 'ok', 'ok']);
});

it('a silent source times out though the loop never stops stalling', async () => {
  const stalls = setInterval(block, 1, 40);
  onTestFinished(() => clearInterval(stalls));
  const stream = executeStream(noOp(), () => new ReadableStream(), { idleMs: 20 });
  await expect(collect(stream)).rejects.toBeInstanceOf(TimeoutRejectedError);
});

it('a hang still times out after a stall', async () => {
  const call = timeout(20).execute(held());
  block(60);
  await expect(call).rejects.toBeInstanceOf(TimeoutRejectedError);
});

it.each([[['performance']], [[]]])('fake timers are exact, beside faked %j', async (clocks) => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', ...clocks] });
  const call = track(timeout(10).execute(held()));
  block(30);
  await vi.advanceTimersByTimeAsync(9);
  expect(call.state).toBe('pending');
  await vi.advanceTimersByTimeAsync(1);
  expect(call.error).toBeInstanceOf(TimeoutRejectedError);
});
