import { getProperty, handleWhen, type Matcher } from '../engine/index.js';
import { classifyCauseChain, directCausesOf, textIn } from './cause-chain.js';
import { isNetworkFailure } from './network.js';
import { databaseErrorInPrisma, isTransientPrismaError } from './prisma.js';
import { isLabelled } from './status.js';

const POSTGRES_STATES = [
  '40001', // serialization_failure
  '40P01', // deadlock_detected
  '55P03', // lock_not_available
  '53000', // insufficient_resources
  '53200', // out_of_memory
  '53300', // too_many_connections
  '57P01', // admin_shutdown
  '57P02', // crash_shutdown
  '57P03', // cannot_connect_now
  '57P05', // idle_session_timeout
  '25P03', // idle_in_transaction_session_timeout
  '25P04', // transaction_timeout
  '08000', // connection_exception
  '08001', // sqlclient_unable_to_establish_sqlconnection
  '08003', // connection_does_not_exist
  '08006', // connection_failure
];

/** States that cover permanent failures too, each with the messages of its transient ones. */
const POSTGRES_MESSAGES: Record<string, RegExp> = {
  // query_canceled, which is also a user's own cancellation
  '57014': /statement timeout/,
  // protocol_violation, which is PgBouncer's state for everything
  '08P01': /^(no more connections allowed|query_wait_timeout|server conn crashed)/,
};

/**
 * in_failed_sql_transaction. It says only that an earlier statement failed, so that error decides.
 */
const FAILED_EARLIER = '25P02';

/** By number, since drivers give MariaDB's own numbers the names that MySQL has for them. */
const MYSQL_NUMBERS = [
  1020, // A row changed since the snapshot was taken
  1205, // Lock wait timeout
  1213, // Deadlock
  3572, // MySQL: lock not available under NOWAIT
  1040, // Too many connections
  1203, // Too many for this user
  1226, // A limit of this account
  1053, // Shutdown in progress
  1158, // Error in reading a packet
  1159, // Timeout in reading a packet
  1160, // Error in writing a packet
  1161, // Timeout in writing a packet
  1927, // MariaDB: connection killed
  4031, // MySQL: disconnected for inactivity
  1969, // MariaDB: statement timeout
  3024, // MySQL: statement timeout
  2002, // Cannot connect, from a proxy
  2003, // The same, over TCP
  2006, // Server has gone away
  2013, // Connection lost during a query
];

const DRIVER_LABELS = [
  // postgres
  'CONNECTION_CLOSED',
  'CONNECT_TIMEOUT',
  'QUERY_TIMEOUT',
  'QUEUE_TIMEOUT',
  // mysql2
  'PROTOCOL_CONNECTION_LOST',
  'PROTOCOL_SEQUENCE_TIMEOUT',
  'POOL_CONNLIMIT',
  'POOL_ENQUEUELIMIT',
  'POOL_NONEONLINE',
  // Knex, Sequelize
  'KnexTimeoutError',
  'SequelizeConnectionAcquireTimeoutError',
];

/** Errors with no code. If the program itself closed the connection, the message is another. */
const DRIVER_MESSAGES = [
  // pg
  /^Connection terminated (unexpectedly|due to connection timeout)$/,
  /^Client has encountered a connection error and is not queryable$/,
  /^(timeout expired|timeout exceeded when trying to connect|Query read timeout)$/,
  // mysql2
  /^Can't add new command when connection is in closed state$/,
];

/** The SQLSTATE of an error from a Postgres server. Bun keeps it in `errno`. */
const postgresStateOf = (error: unknown): string | undefined =>
  [textIn(error, 'code'), textIn(error, 'errno')].find((text) => /^\d[\dA-Z]{4}$/.test(text));

/**
 * Knex changes a driver's message to "statement - message". An error with a code or a cause is left
 * as it is, since its message may end in a user's data.
 */
function driverMessageOf(error: unknown): string {
  const message = textIn(error, 'message');
  const isBare = !getProperty(error, 'code') && !directCausesOf(error).length;
  return isBare ? (message.split(' - ').pop() ?? '') : message;
}

function classify(link: unknown): boolean | undefined {
  if (isTransientPrismaError(link)) return true;
  const error = databaseErrorInPrisma(link) ?? link;
  const message = driverMessageOf(error);
  const state = postgresStateOf(error);
  if (state === FAILED_EARLIER) return undefined;
  if (state) return POSTGRES_STATES.includes(state) || !!POSTGRES_MESSAGES[state]?.test(message);

  // The operating system's error numbers are negative or small.
  const errno = getProperty(error, 'errno');
  if (typeof errno === 'number' && errno >= 1000) return MYSQL_NUMBERS.includes(errno);

  const isTransient =
    isNetworkFailure(error) ||
    isLabelled(error, DRIVER_LABELS) ||
    DRIVER_MESSAGES.some((pattern) => pattern.test(message)) ||
    // The file of a Unix socket is gone while its server restarts.
    (getProperty(error, 'code') === 'ENOENT' && getProperty(error, 'syscall') === 'connect');
  return isTransient || undefined;
}

export const isTransientSqlError = (error: unknown): boolean => classifyCauseChain(error, classify);

/**
 * Matches the transient errors of Postgres, MySQL and MariaDB: a deadlock, a serialization failure,
 * too many connections, a timeout, a restart or a lost connection. Repeat the whole transaction.
 * One whose connection was lost during its commit may have been committed.
 */
export const handleTransientSql = <T = unknown>(): Matcher<T> => handleWhen(isTransientSqlError);
