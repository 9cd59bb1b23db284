import { getProperty } from '../engine/outcome.js';
import { rawHeadersIn } from './headers.js';
import {
  EXHAUSTED_CODES,
  LASTING_WORDS,
  LOST_CODES,
  LOST_MESSAGES,
  NO_ANSWER_NAMES,
  NOT_CONNECTED_CODES,
  NOT_CONNECTED_MESSAGES,
  TIMEOUT_NAMES,
  TUNNEL_MESSAGES,
  TYPE_ERROR_MESSAGES,
} from './network-errors.js';
import { isLabelled, isTransientStatus } from './status.js';
import { layersOf, textIn, wrappedBy } from './wrappers.js';

/** Bounds the work of the patterns. */
const LONGEST_MESSAGE = 4096;

/** The steps of making a connection, as Node's `syscall` and got's `event` name them. */
const CONNECTING = ['getaddrinfo', 'lookup', 'connect', 'secureConnect'];

/** Tauri throws bare strings. */
const messageOf = (error: unknown): string =>
  (typeof error === 'string' ? error : textIn(error, 'message')).slice(0, LONGEST_MESSAGE);

const says = (error: unknown, patterns: readonly RegExp[]): boolean =>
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

/** A URL may hold any word, so it does not count. */
export const soundsLasting = (text: string): boolean =>
  LASTING_WORDS.test(text.slice(0, LONGEST_MESSAGE).replace(/\/\/\S+|"[^"]*"/g, ''));

function hasNetworkCode(error: unknown): boolean {
  const code = codeOf(error);
  if (NOT_CONNECTED_CODES.includes(code) || LOST_CODES.includes(code)) return true;
  if (EXHAUSTED_CODES.includes(code)) return CONNECTING.includes(textIn(error, 'syscall'));
  // axios says this of whatever its fetch throws, so a cause knows better.
  if (code === 'ERR_NETWORK') return !getProperty(error, 'cause');
  // Capacitor on iOS has this one code for every failure.
  if (code === 'NSURLErrorDomain') return !soundsLasting(messageOf(error));
  // Node, when a proxy hung up or said nothing.
  return code === 'ERR_PROXY_TUNNEL';
}

function hasNetworkMessage(error: unknown): boolean {
  if (getProperty(error, 'name') === 'TypeError' && says(error, TYPE_ERROR_MESSAGES)) return true;
  const isKnown = says(error, LOST_MESSAGES) || says(error, NOT_CONNECTED_MESSAGES);
  return isKnown && !soundsLasting(messageOf(error));
}

function isTimeout(error: unknown): boolean {
  // axios and gaxios tell of a signal that timed out as of any abort, but keep the signal.
  const abortReason = getProperty(getProperty(getProperty(error, 'config'), 'signal'), 'reason');
  return isLabelled(error, TIMEOUT_NAMES) || getProperty(abortReason, 'name') === 'TimeoutError';
}

/** Whether this very error, whatever it wraps, is a connection that failed or a timeout. */
export function isNetworkFailure(error: unknown): boolean {
  const tunnelStatus = tunnelStatusOf(error);
  if (tunnelStatus) return isTransientStatus(tunnelStatus);
  return (
    hasNetworkCode(error) ||
    isTimeout(error) ||
    hasNetworkMessage(error) ||
    (getProperty(error, 'status') === 0 && isLabelled(error, NO_ANSWER_NAMES)) ||
    // workerd's mark, which it also puts on aborts.
    (getProperty(error, 'retryable') === true && getProperty(error, 'name') !== 'AbortError')
  );
}

function neverConnected(error: unknown): boolean {
  if (tunnelStatusOf(error) || says(error, NOT_CONNECTED_MESSAGES)) return true;
  const step = textIn(error, 'syscall') || textIn(error, 'event');
  return NOT_CONNECTED_CODES.includes(codeOf(error)) || CONNECTING.includes(step);
}

/** Whether no connection was made. After a redirect, that says nothing of the first server. */
export function failedBeforeSending(error: unknown): boolean {
  const inside = (layer: unknown): unknown[] => (neverConnected(layer) ? [] : wrappedBy(layer));
  const layers = layersOf(error, inside);
  // Every one must agree: a client may have tried several addresses, or several times.
  const roots = layers.filter((layer) => !inside(layer).length);
  return roots.length > 0 && roots.every(neverConnected) && !layers.some(rawHeadersIn);
}
