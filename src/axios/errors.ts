// The errors of a send are axios's own. They only have to lead to the right config.
import { getProperty, isObject } from '../engine/index.js';
import type { Config } from './protocol.js';

/** Told from those of a hook that itself uses axios, which are left as they are. */
const sendErrors = new WeakSet();

/** The request holds the headers that were sent. Loggers pass over what is not enumerable. */
export function hideRequest(holder: object): void {
  if (Object.hasOwn(holder, 'request')) {
    Object.defineProperty(holder, 'request', { enumerable: false });
  }
}

/** Gives an error the caller's config in place of the send's, which is not fit to be used again. */
export function restoreCallerConfig(error: object, config: Config, hasToken: boolean): void {
  if (!getProperty(error, 'config')) return;
  sendErrors.add(error);
  for (const holder of [error, getProperty(error, 'response')].filter(isObject)) {
    Object.assign(holder, { config });
    if (hasToken) hideRequest(holder);
  }
}

function copyWith(original: object, changes: object): object {
  const descriptors = Object.getOwnPropertyDescriptors(original);
  const copy = Object.create(Object.getPrototypeOf(original) as object, descriptors) as object;
  return Object.assign(copy, changes);
}

/** The same error, or a copy if it is that of another caller with whom a cache shared a load. */
export function errorForCaller(error: unknown, config: Config): unknown {
  if (!isObject(error) || !sendErrors.has(error) || getProperty(error, 'config') === config)
    return error;
  const response = getProperty(error, 'response');
  const copy = copyWith(error, { config });
  if (isObject(response)) Object.assign(copy, { response: copyWith(response, { config }) });
  // Newer engines keep it behind a getter that works on the original alone.
  const stack = { value: getProperty(error, 'stack'), writable: true, configurable: true };
  return Object.defineProperty(copy, 'stack', stack);
}
