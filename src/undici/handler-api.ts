// Tells which of undici's two handler APIs a caller's handler has. The same API is used towards the
// dispatcher, so that headers pass through unconverted.
import { getProperty, isFunction, isObject } from '../engine/index.js';
import type { Handler } from './protocol.js';

/** With `'both'`, undici chooses: version 6 takes the legacy API, and later ones the controller. */
export type HandlerApi = 'legacy' | 'controller' | 'both';

type UncheckedHandler = Partial<Record<keyof Handler, unknown>>;

const isOptionalFunction = (value: unknown): boolean => value === undefined || isFunction(value);

const hasLegacyApi = (handler: UncheckedHandler): boolean =>
  isFunction(handler.onConnect) &&
  isFunction(handler.onHeaders) &&
  isFunction(handler.onData) &&
  isFunction(handler.onComplete) &&
  isFunction(handler.onError) &&
  isOptionalFunction(handler.onBodySent);

/** undici 7 accepts a handler that leaves out the callbacks for the response. */
const hasControllerApi = (handler: UncheckedHandler): boolean =>
  isFunction(handler.onRequestStart) && isFunction(handler.onResponseError);

/** undici 8 insists on every callback. */
const hasWholeControllerApi = (handler: UncheckedHandler): boolean =>
  hasControllerApi(handler) &&
  isFunction(handler.onResponseStart) &&
  isFunction(handler.onResponseData) &&
  isFunction(handler.onResponseEnd) &&
  isOptionalFunction(handler.onBodySent) &&
  isOptionalFunction(handler.onRequestSent);

/**
 * undici 7 puts a legacy handler in a `WrapHandler` that has both APIs, of which only the legacy one
 * keeps the raw headers as they came. The class is known by its static method, because a minifier
 * changes its name.
 */
const isWrapHandler = (handler: UncheckedHandler): boolean =>
  isFunction(getProperty(handler.constructor, 'wrap'));

/** Gives `undefined` for a handler that undici refuses. */
export function handlerApiOf(
  handler: UncheckedHandler,
  isUndici8: boolean,
): HandlerApi | undefined {
  if (!isObject(handler)) return undefined;
  if (isUndici8) return hasWholeControllerApi(handler) ? 'controller' : undefined;
  if (!hasLegacyApi(handler)) return hasControllerApi(handler) ? 'controller' : undefined;
  return hasControllerApi(handler) && !isWrapHandler(handler) ? 'both' : 'legacy';
}
