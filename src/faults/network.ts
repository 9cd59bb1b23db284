import { getProperty } from '../engine/index.js';
import { causeChainOf, directCausesOf, textIn } from './cause-chain.js';
import { rawHeadersIn } from './headers.js';
import {
  CONNECTION_LOST_CODES,
  CONNECTION_LOST_MESSAGES,
  EXHAUSTED_CODES,
  NO_RESPONSE_NAMES,
  NOT_CONNECTED_CODES,
  NOT_CONNECTED_MESSAGES,
  PERMANENT_FAILURE_WORDS,
  TIMEOUT_NAMES,
  TUNNEL_MESSAGES,
  TYPE_ERROR_MESSAGES,
} from './network-errors.js';
import { isLabelled, isTransientStatus } from './status.js';

/** Bounds the work of the patterns. */
const MAX_MESSAGE_LENGTH = 4096;

/** The steps of making a connection, as Node's `syscall` and got's `event` name them. */
const CONNECTING = ['getaddrinfo', 'lookup', 'connect', 'secureConnect'];

/** Tauri throws bare strings. */
const messageOf = (error: unknown): string =>
  (typeof error === 'string' ? error : textIn(error, 'message')).slice(0, MAX_MESSAGE_LENGTH);

const messageMatches = (error: unknown, patterns: readonly RegExp[]): boolean =>
  patterns.some((pattern) => pattern.test(messageOf(error)));

/** Electron has its code only in the message, and Elasticsearch keeps only Node's message. */
const codeOf = (error: unknown): string =>
  textIn(error, 'code') ||
  (/^(?:net::|connect |getaddrinfo |read |write )(E\w+)/.exec(messageOf(error))?.[1] ?? '');

function tunnelStatusOf(error: unknown): number | undefined {
  for (const pattern of TUNNEL_MESSAGES) {
    const status = pattern.exec(messageOf(error))?.[1];
    if (status) return +status;
  }
  return undefined;
}

/**
 * Whether a message tells of a failure that a retry will not cure. URLs and quoted text are left
 * out, since they may hold any word.
 */
export const soundsPermanent = (text: string): boolean =>
  PERMANENT_FAILURE_WORDS.test(text.slice(0, MAX_MESSAGE_LENGTH).replace(/\/\/\S+|"[^"]*"/g, ''));

function hasNetworkCode(error: unknown): boolean {
  const code = codeOf(error);
  if (NOT_CONNECTED_CODES.includes(code) || CONNECTION_LOST_CODES.includes(code)) return true;
  if (EXHAUSTED_CODES.includes(code)) return CONNECTING.includes(textIn(error, 'syscall'));
  // axios gives this code to whatever its fetch throws, so if there is a cause, that decides.
  if (code === 'ERR_NETWORK') return !getProperty(error, 'cause');
  // axios before 0.27 and axios-mock-adapter give a network error no code.
  if (!code && getProperty(error, 'isAxiosError')) return messageOf(error) === 'Network Error';
  // Capacitor on iOS has this one code for every failure.
  if (code === 'NSURLErrorDomain') return !soundsPermanent(messageOf(error));
  // Node, when a proxy hung up or said nothing.
  return code === 'ERR_PROXY_TUNNEL';
}

function hasNetworkMessage(error: unknown): boolean {
  if (getProperty(error, 'name') === 'TypeError' && messageMatches(error, TYPE_ERROR_MESSAGES))
    return true;
  const isKnown =
    messageMatches(error, CONNECTION_LOST_MESSAGES) ||
    messageMatches(error, NOT_CONNECTED_MESSAGES);
  return isKnown && !soundsPermanent(messageOf(error));
}

function isTimeout(error: unknown): boolean {
  // axios and gaxios report a signal that timed out as they do any abort, but they keep the signal.
  const abortReason = getProperty(getProperty(getProperty(error, 'config'), 'signal'), 'reason');
  return isLabelled(error, TIMEOUT_NAMES) || getProperty(abortReason, 'name') === 'TimeoutError';
}

/** Whether this error itself is a failed connection or a timeout. Its causes are not looked at. */
export function isNetworkFailure(error: unknown): boolean {
  const tunnelStatus = tunnelStatusOf(error);
  if (tunnelStatus) return isTransientStatus(tunnelStatus);
  return (
    hasNetworkCode(error) ||
    isTimeout(error) ||
    hasNetworkMessage(error) ||
    (getProperty(error, 'status') === 0 && isLabelled(error, NO_RESPONSE_NAMES)) ||
    // workerd's mark, which it also puts on aborts.
    (getProperty(error, 'retryable') === true && getProperty(error, 'name') !== 'AbortError')
  );
}

function neverConnected(error: unknown): boolean {
  if (tunnelStatusOf(error) || messageMatches(error, NOT_CONNECTED_MESSAGES)) return true;
  const step = textIn(error, 'syscall') || textIn(error, 'event');
  return NOT_CONNECTED_CODES.includes(codeOf(error)) || CONNECTING.includes(step);
}

/**
 * Whether no connection was made, so that the request cannot have been acted on. After a redirect
 * this is true of the last server only, and the first one may have acted.
 */
export function failedBeforeSending(error: unknown): boolean {
  const causesOf = (link: unknown): unknown[] => (neverConnected(link) ? [] : directCausesOf(link));
  const chain = causeChainOf(error, causesOf);
  // It must hold for every innermost cause, since a client may have tried several addresses or
  // times.
  const roots = chain.filter((link) => !causesOf(link).length);
  return roots.length > 0 && roots.every(neverConnected) && !chain.some(rawHeadersIn);
}
