// How `handleTransient` combines its parts. test/clients tries each part on real drivers.
import {
  BrokenCircuitError,
  BulkheadRejectedError,
  handleTransient,
  TimeoutRejectedError,
  waitAndRetry,
} from 'lorikeet';
import { expect, it, vi } from 'vitest';

const error = (message, fields = {}) => Object.assign(new Error(message), fields);
const matchesError = (error) => handleTransient().matches({ threw: true, error });
const matchesResult = (value) => handleTransient().matches({ threw: false, value });
const mongo = (name, fields) => error('x', { name, errorLabels: [], ...fields });

const TRANSIENT = [
  ['HTTP', error('x', { status: 503 })],
  ['a network', error('x', { code: 'ECONNRESET' })],
  ['a timeout policy', new TimeoutRejectedError('timed out')],
  ['gRPC', error('x', { code: 14, details: 'down' })],
  ['Postgres', error('x', { code: '40001' })],
  ['MySQL', error('x', { errno: 1213 })],
  ['MongoDB, by its code', mongo('MongoServerError', { code: 189 })],
  ['MongoDB, by its label', mongo('MongoServerError', { errorLabels: ['RetryableWriteError'] })],
  ["MongoDB's timeoutMS", mongo('MongoOperationTimeoutError')],
  ['KafkaJS', error('x', { name: 'KafkaJSRequestTimeoutError', retriable: true })],
  ["KafkaJS's lock", error('x', { name: 'KafkaJSLockTimeout', retriable: false })],
  ['a Redis that is starting', error('LOADING Redis is loading the dataset in memory')],
  ['a Redis that moves a slot', error('TRYAGAIN Multiple keys request during rehashing of slot')],
  ['SQLite', error('x', { code: 'SQLITE_BUSY_RECOVERY' })],
];

it.each(TRANSIENT)('matches a failure from %s, wrapped or not', (_name, thrown) => {
  expect(matchesError(thrown)).toBe(true);
  expect(matchesError(error('Could not load the user', { cause: thrown }))).toBe(true);
});

it.each(TRANSIENT)('does not match a circuit that %s opened', (_name, cause) => {
  expect(matchesError(new BrokenCircuitError('open', { cause }))).toBe(false);
});

it.each([
  ['a 404', error('x', { status: 404 })],
  [
    'a 400 whose body has a code like a SQLSTATE',
    error('x', { status: 400, error: { code: '40001' } }),
  ],
  ["a 404 in a Redis client's words", error('Connection timeout', { status: 404 })],
  [
    'a 500 that says not to retry',
    error('x', { status: 500, headers: { 'x-should-retry': 'false' }, error: { code: '40001' } }),
  ],
  ["Postgres's duplicate key", error('x', { code: '23505' })],
  ["MongoDB's duplicate key", mongo('MongoServerError', { code: 11000 })],
  ["a number that is only MongoDB's by chance", error('x', { code: 6 })],
  ["a mark that is only KafkaJS's by chance", error('x', { retriable: true })],
  ['data that sounds like Redis', error('No such status: "LOADING Redis is loading"')],
  ['a bug', new TypeError("Cannot read properties of undefined (reading 'id')")],
  ['an abort', AbortSignal.abort().reason],
  ['a full bulkhead', new BulkheadRejectedError('The queue is full')],
  ['an error that says nothing', new Error()],
  ['undefined', undefined],
])('does not match %s', (_name, thrown) => {
  expect(matchesError(thrown)).toBe(false);
});

it('matches a returned response by its status, and no other result', () => {
  expect(matchesResult(new Response(null, { status: 503 }))).toBe(true);
  expect(matchesResult(new Response(null, { status: 404 }))).toBe(false);
  expect(matchesResult(new Response('fine'))).toBe(false);
  expect(matchesResult({ status: 503, code: '40001' })).toBe(false);
});

it('serves an action that uses several clients, and can be extended', async () => {
  const action = vi
    .fn()
    .mockRejectedValueOnce(error('x', { code: 'SQLITE_BUSY' }))
    .mockResolvedValueOnce(new Response(null, { status: 503 }))
    .mockRejectedValueOnce(new RangeError('ours'))
    .mockResolvedValue('done');
  const policy = waitAndRetry({ handle: handleTransient().or(RangeError), delayMs: 0 });
  expect(await policy.execute(action)).toBe('done');
});
