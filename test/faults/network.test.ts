// Runtimes and clients that no test here can run, in the shapes that their sources give.
import {
  handleTransient,
  handleTransientGrpc,
  handleTransientHttp,
  handleTransientSql,
} from 'lorikeet';
import { describe, expect, it } from 'vitest';
import { failedBeforeSending } from '../../src/faults/network.js';

const error = (message, fields = {}) => Object.assign(new Error(message), fields);
const typeError = (message, fields = {}) => Object.assign(new TypeError(message), fields);
const fetchFailed = (cause) => typeError('fetch failed', { cause });
const system = (syscall, code) => error(`${syscall} ${code}`, { syscall, code });
const rawQueryFailed = (cause) =>
  error('x', {
    code: 'P2010',
    meta: { driverAdapterError: { name: 'DriverAdapterError', cause } },
  });

function matches(matcher, error) {
  const verdict = matcher().matches({ threw: true, error });
  expect(handleTransient().matches({ threw: true, error })).toBe(verdict);
  return verdict;
}

const UNSENT = { transient: true, unsent: true };
const LOST = { transient: true, unsent: false };
const LASTING = { transient: false, unsent: false };

it.each([
  ['Electron', error('net::ERR_NAME_NOT_RESOLVED'), UNSENT],
  ['Electron', error('net::ERR_NETWORK_CHANGED'), LOST],
  ['Electron', error('net::ERR_CERT_DATE_INVALID'), LASTING],
  ['Electron', error('net::ERR_ABORTED'), LASTING],
  ['Tauri', 'error sending request for url (https://a.example/cancel-certificate)', LOST],
  ['Tauri', 'Request canceled', LASTING],
  ['Tauri', 'url not allowed on the configured scope: https://a.example/', LASTING],
  ['Expo', error('fetch failed: java.net.UnknownHostException: Unable to resolve host'), UNSENT],
  ['Expo', error('fetch failed: The network connection was lost.'), LOST],
  ['Expo', error('fetch failed: Fetch request has been canceled'), LASTING],
  ['Expo', error('fetch failed: An SSL error has occurred and a secure connection'), LASTING],
  ['a program', error('fetch failed: Not Found'), LASTING],
  ['Capacitor', error('Unable to resolve host', { code: 'UnknownHostException' }), UNSENT],
  ['Capacitor', error('timeout', { code: 'SocketTimeoutException' }), LOST],
  ['Capacitor', error('Nätverksanslutningen förlorades.', { code: 'NSURLErrorDomain' }), LOST],
  ['Capacitor', error('The certificate is invalid.', { code: 'NSURLErrorDomain' }), LASTING],
  ['hpagent', error('Bad response: 503'), LOST],
  ['Safari', typeError('Could not connect to the server.'), LOST],
  ['Firefox', typeError('Error in body stream'), LOST],
  ['Angular', { name: 'HttpErrorResponse', status: 0, headers: new Map() }, LOST],
  ['Deno', error('error sending request for url (/): client error (Connect): dns error'), UNSENT],
  ['Deno', error('Eine Verbindung wurde geschlossen. (os error 10054)'), LOST],
  ['Node', system('connect', 'EMFILE'), UNSENT],
  ['Node', system('open', 'EMFILE'), LASTING],
  ['Node', system('connect', 'EHOSTUNREACH'), UNSENT],
  ['Node', system('read', 'EHOSTUNREACH'), LOST],
  ['Node', system('read', 'EADDRNOTAVAIL'), LOST],
  ['a program', error('Duplicate entry "net::ERR_TIMED_OUT"'), LASTING],
  ['axios', error('Network Error', { code: 'ERR_NETWORK', cause: error('bad port') }), LASTING],
])('%s: %s', (_source, thrown, expected) => {
  expect({
    transient: matches(handleTransientHttp, thrown),
    unsent: failedBeforeSending(thrown),
  }).toEqual(expected);
});

describe('of several tries', () => {
  const aggregate = (...errors) =>
    fetchFailed(Object.assign(new AggregateError(errors), { code: 'ETIMEDOUT' }));
  const timedOut = system('connect', 'ETIMEDOUT');

  it('none was sent if none connected', () => {
    expect(failedBeforeSending(aggregate(timedOut, system('connect', 'ENETUNREACH')))).toBe(true);
  });

  it.each([system('read', 'ECONNRESET'), error('500', { status: 500 })])(
    'one was sent if it ended in %s',
    (other) => {
      expect(failedBeforeSending(aggregate(timedOut, other))).toBe(false);
    },
  );
});

it.each([
  [
    'TypeORM on MySQL',
    error('x', { driverError: { errno: 1213, code: 'ER_LOCK_DEADLOCK' } }),
    true,
  ],
  ['Prisma on MySQL', rawQueryFailed({ kind: 'mysql', code: 1205, originalCode: '1205' }), true],
  ['Prisma on MySQL', rawQueryFailed({ kind: 'mysql', code: 1064, originalCode: '1064' }), false],
  ['Prisma 6', error('x', { code: 'P2024' }), true],
  ['Prisma 6', error('x', { errorCode: 'P1001' }), true],
  ['Prisma 6', error('x', { code: 'P2010', meta: { code: '40P01' } }), true],
  ['Prisma 6', error('x', { code: 'P2010', meta: { code: '23505' } }), false],
  ['Bun', error('x', { code: 'ERR_POSTGRES_SERVER_ERROR', errno: '40001' }), true],
  ['PgBouncer', error('no more connections allowed (max_client_conn)', { code: '08P01' }), true],
  ['Postgres', error('bind message supplies 1 parameters', { code: '08P01' }), false],
  ['MySQL', error('packet too large', { errno: 1153, sqlState: '08S01' }), false],
  ['pg', error('Client was closed and is not queryable'), false],
])('SQL through %s: %j', (_source, thrown, transient) => {
  expect(matches(handleTransientSql, thrown)).toBe(transient);
});

it.each([
  [error('x', { cause: { code: 14, details: 'down' } }), true],
  [error('x', { code: 2, metadata: new Headers(), cause: typeError('Failed to fetch') }), true],
  [error('x', { code: 13, details: 'Received RST_STREAM with code 2' }), true],
  [error('x', { code: 14, details: 'No connection established. certificate has expired' }), false],
  [new DOMException('not gRPC, though its code is 8', 'NotFoundError'), false],
])('gRPC: %j', (thrown, transient) => {
  expect(matches(handleTransientGrpc, thrown)).toBe(transient);
});
