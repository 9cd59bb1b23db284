import { getProperty, handleWhen, type Matcher } from '../engine/index.js';
import { classifyCauseChain, textIn } from './cause-chain.js';
import { readHeaders } from './headers.js';
import { isNetworkFailure, soundsPermanent } from './network.js';

const UNKNOWN = 2;
const DEADLINE_EXCEEDED = 4;
const RESOURCE_EXHAUSTED = 8;
const ABORTED = 10;
const INTERNAL = 13;
const UNAVAILABLE = 14;

/** The status code of an error from grpc-js, grpc-web, Connect, or a client built on one. */
function grpcCodeOf(error: unknown): number | undefined {
  const code = getProperty(error, 'code');
  // A `DOMException` has a small number for a code too.
  const isGrpc =
    !!getProperty(error, 'metadata') || typeof getProperty(error, 'details') === 'string';
  return isGrpc && typeof code === 'number' && code <= 16 ? code : undefined;
}

const detailsOf = (error: unknown): string => textIn(error, 'details') || textIn(error, 'message');

/** Each implementation of gRPC has its own words for a message or metadata over the size limit. */
const TOO_LARGE =
  / larger than |(message|metadata|payload|frame)( size| length)?( \d+)?( is| has)? (too large|exceed)|exceeded while decompressing/i;

/**
 * `RESOURCE_EXHAUSTED` means a rate limit, or else a message that is too large, which a retry will
 * not cure.
 */
export function isGrpcRateLimit(error: unknown): boolean {
  if (grpcCodeOf(error) !== RESOURCE_EXHAUSTED) return false;
  const details = detailsOf(error);
  return /quota|rate.?limit/i.test(details) || !TOO_LARGE.test(details);
}

/** A pushback that is negative or unreadable means "do not try again". */
export function forbidsRetry(error: unknown): boolean {
  if (grpcCodeOf(error) === undefined) return false;
  const pushback = readHeaders(getProperty(error, 'metadata')).header('grpc-retry-pushback-ms');
  return pushback !== undefined && !/^\d+$/.test(pushback);
}

function classify(error: unknown): boolean | undefined {
  const code = grpcCodeOf(error);
  if (code === undefined) return isNetworkFailure(error) || undefined;
  if (forbidsRetry(error)) return false;
  const details = detailsOf(error);
  switch (code) {
    case UNAVAILABLE:
      return !(details.startsWith('No connection established') && soundsPermanent(details));
    case DEADLINE_EXCEEDED:
    case ABORTED:
      return true;
    case UNKNOWN:
    case INTERNAL:
      // A server's bug, unless the stream was reset on its way or a cause says otherwise.
      return details.startsWith('Received RST_STREAM') || undefined;
    default:
      return isGrpcRateLimit(error);
  }
}

export const isTransientGrpcError = (error: unknown): boolean =>
  classifyCauseChain(error, classify);

/**
 * Matches gRPC's `UNAVAILABLE`, `DEADLINE_EXCEEDED`, `RESOURCE_EXHAUSTED` and `ABORTED`, a lost
 * connection and a timeout, unless the server's pushback forbids another try.
 */
export const handleTransientGrpc = <T = unknown>(): Matcher<T> => handleWhen(isTransientGrpcError);
