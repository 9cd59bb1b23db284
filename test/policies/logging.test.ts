import { Writable } from 'node:stream';
import { handle, handleResult, handleWhen, logging, retry, timeout, wrap } from 'lorikeet';
import pino from 'pino';
import { expect, it, vi } from 'vitest';
import winston from 'winston';
import { failing, held, record } from '../support/calls.js';

const fakeLogger = () => ({ debug: vi.fn(), info: vi.fn(), warn: vi.fn(), error: vi.fn() });
const fieldsOf = (logger) => logger.warn.mock.calls.map(([, fields]) => fields);

it('logs an error on the console, emits it, and passes on the same object', async () => {
  const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
  const policy = logging({ name: 'orders' });
  const events = record(policy);
  const error = Object.assign(new RangeError('too far'), { code: 'E_FAR' });
  await expect(policy.execute(failing(error), { operationKey: 'list' })).rejects.toBe(error);
  expect(events).toMatchObject([{ type: 'custom', name: 'fault', outcome: { error } }]);
  expect(warn).toHaveBeenCalledOnce();
  const [, message, fields] = /^(.*?) (\{.*)$/.exec(warn.mock.calls[0][0]);
  expect(message).toBe('orders: the action threw');
  expect(JSON.parse(fields)).toEqual({
    policy: 'orders',
    correlationId: events[0].context.correlationId,
    operationKey: 'list',
    errorType: 'RangeError',
    errorCode: 'E_FAR',
    errorMessage: 'too far',
  });
});

it('logs neither a success nor an unhandled error', async () => {
  const logger = fakeLogger();
  const policy = logging({ logger, handle: handle(RangeError) });
  expect(await policy.execute(() => 'ok')).toBe('ok');
  await expect(policy.execute(failing())).rejects.toThrow('boom');
  expect(logger.warn).not.toHaveBeenCalled();
});

it('logs a handled result, and returns it unread', async () => {
  const logger = fakeLogger();
  const policy = logging({ logger, handle: handleResult(async (response) => !response.ok) });
  const response = await policy.execute(() => new Response('busy', { status: 503 }));
  expect(fieldsOf(logger)).toMatchObject([{ status: 503 }]);
  expect(await response.text()).toBe('busy');
});

it('logs each attempt inside a retry, and one line outside it', async () => {
  const [inside, outside] = [fakeLogger(), fakeLogger()];
  const policy = wrap(logging({ logger: outside }), retry(2), logging({ logger: inside }));
  await policy.executeAndCapture(failing());
  expect(fieldsOf(inside).map(({ attempt }) => attempt)).toEqual([1, 2, 3]);
  expect(fieldsOf(outside).map(({ attempt }) => attempt)).toEqual([undefined]);
});

it('logs a timeout inside it, but no cancellation from outside', async () => {
  const logger = fakeLogger();
  const policy = logging({ logger });
  const action = held({ honourSignal: true });
  const controller = new AbortController();
  const aborted = policy.executeAndCapture(action, { signal: controller.signal });
  controller.abort();
  await aborted;
  await wrap(timeout({ ms: 1, strategy: 'optimistic' }), policy).executeAndCapture(action);
  expect(logger.warn).not.toHaveBeenCalled();
  await wrap(policy, timeout(1)).executeAndCapture(action);
  expect(fieldsOf(logger)).toMatchObject([{ errorType: 'TimeoutRejectedError' }]);
});

it("takes each call's logger from its context", async () => {
  const loggers = [fakeLogger(), fakeLogger()];
  const policy = logging({ logger: (context) => context.get('logger') });
  await Promise.all(
    loggers.map((logger, i) => policy.executeAndCapture(failing(`${i}`), { data: { logger } })),
  );
  expect(loggers.map(fieldsOf)).toMatchObject([[{ errorMessage: '0' }], [{ errorMessage: '1' }]]);
});

it('takes a callable logger for a logger, not for a function of the context', async () => {
  const logger = Object.assign(vi.fn(), fakeLogger());
  await logging({ logger }).executeAndCapture(failing());
  expect(logger.warn).toHaveBeenCalledOnce();
  expect(logger).not.toHaveBeenCalled();
});

it.each([[undefined], [null], [42], [Object.create(null)]])('logs a thrown %o', async (error) => {
  const logger = fakeLogger();
  await expect(logging({ logger }).execute(() => Promise.reject(error))).rejects.toBe(error);
  expect(fieldsOf(logger)).toMatchObject([{ errorType: typeof error }]);
});

it("keeps headers, the bag and a URL's credentials and query out of the line", async () => {
  const logger = fakeLogger();
  const message = 'GET https://me:p@ss-secret@api.example/users?token=secret failed';
  const error = Object.assign(new Error(message), {
    config: { headers: { authorization: 'Bearer secret' } },
  });
  await logging({ logger }).executeAndCapture(failing(error), { data: { password: 'secret' } });
  expect(fieldsOf(logger)[0].errorMessage).toBe('GET https://api.example/users failed');
  expect(JSON.stringify(logger.warn.mock.calls)).not.toContain('secret');
});

it.each([
  ['pino', (stream) => pino(stream), { level: 40, msg: 'logging: the action threw' }],
  [
    'winston',
    (stream) => winston.createLogger({ transports: [new winston.transports.Stream({ stream })] }),
    { level: 'warn', message: 'logging: the action threw' },
  ],
])('writes one structured line with %s', async (_, create, expected) => {
  const lines = [];
  const stream = new Writable({
    write(chunk, _encoding, done) {
      lines.push(JSON.parse(chunk));
      done();
    },
  });
  await logging({ logger: create(stream) }).executeAndCapture(failing());
  await vi.waitUntil(() => lines.length);
  expect(lines).toMatchObject([{ ...expected, errorMessage: 'boom' }]);
});

it.each([
  ['throws', { warn: () => JSON.parse('') }],
  ['rejects', { warn: failing(new Error('log server down')) }],
  ['is missing from the context', () => undefined],
])("keeps the action's error, and says so once, when the logger %s", async (_, logger) => {
  const report = vi.spyOn(console, 'error').mockImplementation(() => {});
  const policy = logging({ logger });
  await expect(policy.execute(failing())).rejects.toThrow('boom');
  await expect(policy.execute(failing())).rejects.toThrow('boom');
  expect(report).toHaveBeenCalledOnce();
});

it('fails the call when the matcher throws', async () => {
  const policy = logging({ handle: handleWhen(failing(new Error('bad predicate'))) });
  await expect(policy.execute(failing())).rejects.toThrow('bad predicate');
});

it('checks its options and describes itself', () => {
  expect(() => logging({ logger: {} })).toThrow('logging: logger must be a logger, or a function');
  expect(() => logging({ level: 'info' })).toThrow('logging: unknown option "level"');
  expect(logging().describe()).toMatchObject({ kind: 'logging', name: 'logging', state: {} });
});

async function loggedFor(error) {
  const logger = fakeLogger();
  await expect(logging({ logger }).execute(failing(error))).rejects.toBe(error);
  return fieldsOf(logger)[0];
}

it.each([
  ['postgres://app:se/cret@db:5432/shop failed', 'postgres://db:5432/shop failed'],
  ['postgres://app:12/secret@db/shop', 'postgres://db/shop'],
  ['redis://:se@cr/et@db', 'redis://db'],
  ['amqp://app:se cret@queue/ is bad', 'amqp://queue/ is bad'],
  ['smtp://app@a.example:se cret@mail/', 'smtp://mail/'],
  ['postgres://app:secret\n@db/shop', 'postgres://db/shop'],
  ['redis://app:se@cr et@db is bad', 'redis://db is bad'],
  ['redis://a:se cret@one and redis://b:se cret@two', 'redis://one and redis://two'],
  ['https://se/cret@git.example/repo', 'https://git.example/repo'],
  ['https://app:se?cr#et@a.example/', 'https://…'],
  ['https://app:pw@a.example/?to=a@b&key=secret', 'https://…'],
  ['https://a.example/?to=a@b&key=secret', 'https://a.example/'],
  ['https://a.example/done#token=secret', 'https://a.example/done'],
  ['https://a.example/@scope/name', 'https://a.example/@scope/name'],
  ['http://db:80 refused a@b.example', 'http://db:80 refused a@b.example'],
])('logs %s as %s', async (message, logged) => {
  expect((await loggedFor(new Error(message))).errorMessage).toBe(logged);
});

it('logs only the start of a long message', async () => {
  const { errorMessage } = await loggedFor(new Error('/'.padEnd(5_000_000, 'x')));
  expect(errorMessage).toBe(`${'/'.padEnd(1_000, 'x')}…`);
});

it('logs no part of a password, wherever the message is cut', async () => {
  for (let length = 965; length < 1_000; length++) {
    const error = new Error(`${'x'.repeat(length)} db://app:QQ/Q Q@host/ and so on`);
    expect((await loggedFor(error)).errorMessage).not.toContain('Q');
  }
});

it.each([
  ['PaymentDeclined', new (class PaymentDeclined extends Error {})()],
  ['BadAmount', new (class BadAmount extends RangeError {})()],
  ['Chosen', Object.assign(new (class Other extends Error {})(), { name: 'Chosen' })],
  ['Error', new (class e extends Error {})()],
  ['Error', new (class extends Error {})()],
  ['AbortError', new DOMException('left', 'AbortError')],
])('logs the type %s', async (errorType, error) => {
  expect(await loggedFor(error)).toMatchObject({ errorType });
});

it("logs the status and the code of a wrapped SDK's error", async () => {
  const cause = Object.assign(new Error(), { code: 'Busy', $metadata: { httpStatusCode: 503 } });
  const error = new Error('outer', { cause: new Error('inner', { cause }) });
  expect(await loggedFor(error)).toMatchObject({ status: 503, errorCode: 'Busy' });
});
