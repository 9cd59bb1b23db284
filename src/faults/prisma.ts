// Prisma has codes of its own for some failures. For the others, and for all those of a raw query,
// it gives a general code and keeps what its driver adapter reported under `meta`. At a commit it
// throws the adapter's error itself, with the report as the `cause`.
import { getProperty } from '../engine/index.js';
import { textIn } from './cause-chain.js';

const TRANSIENT_CODES = [
  'P1001', // Cannot reach the server
  'P1002', // Timeout in connecting
  'P1008', // Timeout
  'P1017', // The server closed the connection
  'P2024', // Timeout in waiting for the pool
  'P2034', // Write conflict or deadlock
  'P2037', // Too many connections
];

/** The same failures, as a driver adapter names them. */
const TRANSIENT_KINDS = [
  'DatabaseNotReachable',
  'SocketTimeout',
  'ConnectionClosed',
  'TransactionWriteConflict',
  'TooManyConnections',
];

const RAW_QUERY_FAILED = 'P2010';

/** This code also covers a program's mistakes, such as using a transaction after its end. */
const TRANSACTION_FAILED = 'P2028';
const TRANSACTION_TIMEOUTS = /Unable to start a transaction in the given time|expired transaction/;

function adapterReportOf(error: unknown): unknown {
  const adapterError = getProperty(getProperty(error, 'meta'), 'driverAdapterError') ?? error;
  const isFromAdapter = getProperty(adapterError, 'name') === 'DriverAdapterError';
  return isFromAdapter ? getProperty(adapterError, 'cause') : undefined;
}

/** Whether Prisma's own name for this error is that of a transient failure. */
export function isTransientPrismaError(error: unknown): boolean {
  const code = textIn(error, 'errorCode') || textIn(error, 'code');
  return (
    TRANSIENT_CODES.includes(code) ||
    TRANSIENT_KINDS.includes(textIn(adapterReportOf(error), 'kind')) ||
    (code === TRANSACTION_FAILED && TRANSACTION_TIMEOUTS.test(textIn(error, 'message')))
  );
}

/** The database's own error within one of Prisma's, in the shape that a driver gives it. */
export function databaseErrorInPrisma(error: unknown): object | undefined {
  // With no adapter, as before Prisma 7, a raw query's `meta` is the report.
  const isRaw = getProperty(error, 'code') === RAW_QUERY_FAILED;
  const report = adapterReportOf(error) ?? (isRaw ? getProperty(error, 'meta') : undefined);
  const code = textIn(report, 'originalCode') || textIn(report, 'code');
  if (!code) return undefined;
  // Postgres's code is a SQLSTATE, and MySQL's is an error number.
  return { code, errno: Number(code), message: textIn(report, 'message') };
}
