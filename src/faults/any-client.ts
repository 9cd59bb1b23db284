import { thrown, type Matcher } from '../engine/index.js';
import { causeChainOf, classifyCauseChain } from './cause-chain.js';
import { forbidsRetry, isTransientGrpcError } from './grpc.js';
import { isTransientKafkaError } from './kafka.js';
import { isTransientMongoError } from './mongodb.js';
import { isTransientRedisError } from './redis.js';
import { responseInfoOf } from './response-info.js';
import { isTransientSqlError } from './sql.js';
import { isBusySqliteError } from './sqlite.js';
import { isTransientHttpError, withTransientResponses } from './transient.js';

const isTransientDriverError = (error: unknown): boolean =>
  isTransientMongoError(error) ||
  isTransientKafkaError(error) ||
  isTransientRedisError(error) ||
  isBusySqliteError(error);

function isTransientError(error: unknown): boolean {
  if (causeChainOf(error).some(forbidsRetry)) return false;
  if (isTransientHttpError(error)) return true;
  // A failed response has had its verdict. Its body may hold anything, such as an API's own error
  // code 40001, which is not Postgres's.
  if ((responseInfoOf(thrown(error))?.status ?? 0) >= 400) return false;
  return (
    isTransientGrpcError(error) ||
    isTransientSqlError(error) ||
    classifyCauseChain(error, (link) => isTransientDriverError(link) || undefined)
  );
}

/**
 * Matches a temporary failure of any client: HTTP, gRPC, SQL, MongoDB, KafkaJS, Redis or a busy
 * SQLite. It does not match a 404, a duplicate key or a bug's `TypeError`. A write whose connection
 * was lost, or that timed out, may have happened, so repeat only what is safe to run twice.
 *
 * @example
 * const policy = waitAndRetry({ handle: handleTransient() });
 */
export const handleTransient = <T = unknown>(): Matcher<T> =>
  withTransientResponses(isTransientError);
