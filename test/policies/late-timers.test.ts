import { once } from 'node:events';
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
    socket,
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

/** Stalls again from a timer, so that no socket is read between the late timer and its grace. */
const stallAgainAfter = (ms) => setTimeout(block, ms, 300);

it('an answer beats the timeout though a second stall takes the grace period', async () => {
  const { ask, stall } = await answeredInAStall();
  const call = timeout(100).execute(ask);
  stallAgainAfter(101);
  stall();
  expect(await call).toBe('ok');
});

it.each([
  ['before the next item is read', () => stallAgainAfter(110)],
  ['in the wait for a later item', (socket) => socket.once('data', () => setImmediate(block, 300))],
])('a steady source is not idle, though the loop stalls again %s', async (_name, stallAgain) => {
  const { ask, stall, socket } = await answeredInAStall();
  async function* source() {
    yield 'first';
    const answer = ask();
    stallAgain(socket);
    setImmediate(stall);
    yield await answer;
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
