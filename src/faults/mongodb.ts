import { getProperty } from '../engine/index.js';
import { textIn } from './cause-chain.js';
import { soundsPermanent } from './network.js';

/** What the server or the driver puts in `errorLabels` when another try may succeed. */
const RETRYABLE_LABELS = [
  'RetryableError',
  'RetryableWriteError',
  'TransientTransactionError',
  'PoolRequestedRetry',
];

/** A read's error has no label, nor has a write's when the driver's own retries are off. */
const TRANSIENT_CODES = [
  // Those that the driver retries
  6, // HostUnreachable
  7, // HostNotFound
  89, // NetworkTimeout
  91, // ShutdownInProgress
  134, // ReadConcernMajorityNotAvailableYet
  189, // PrimarySteppedDown
  262, // ExceededTimeLimit
  9001, // SocketException
  10107, // NotWritablePrimary
  11600, // InterruptedAtShutdown
  11602, // InterruptedDueToReplStateChange
  13435, // NotPrimaryNoSecondaryOk
  13436, // NotPrimaryOrSecondary
  // Timeouts and conflicts, as in SQL
  24, // LockTimeout
  50, // MaxTimeMSExpired
  112, // WriteConflict
  133, // FailedToSatisfyReadPreference, from a router whose shard has no primary
];

/** These also stand for a bad certificate, which only their message tells. */
const CONNECTION_ERRORS = [
  'MongoNetworkError',
  'MongoNetworkTimeoutError',
  'MongoServerSelectionError',
  'MongooseServerSelectionError',
];

const TIMEOUT_ERRORS = ['MongoOperationTimeoutError', 'MongoWaitQueueTimeoutError'];

/** Mongoose holds operations back while it has no connection, and gives up with this. */
const BUFFERING_TIMEOUT = /^Operation `.*` buffering timed out after \d+ms$/;

function isTransient(error: unknown): boolean {
  const name = textIn(error, 'name');
  const message = textIn(error, 'message');
  if (CONNECTION_ERRORS.includes(name)) return !soundsPermanent(message);
  if (name === 'MongooseError') return BUFFERING_TIMEOUT.test(message);
  const labels = getProperty(error, 'errorLabels');
  if (!Array.isArray(labels)) return false;
  return (
    RETRYABLE_LABELS.some((label) => labels.includes(label)) ||
    TRANSIENT_CODES.includes(getProperty(error, 'code') as number) ||
    TIMEOUT_ERRORS.includes(name)
  );
}

/**
 * Whether this error itself is a transient one of MongoDB's driver or of Mongoose. A bulk write,
 * such as `insertMany`, keeps the failure of its connection as its `errorResponse`.
 */
export const isTransientMongoError = (error: unknown): boolean =>
  isTransient(error) || isTransient(getProperty(error, 'errorResponse'));
