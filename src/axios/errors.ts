// Response interceptors expect every error to refer to the caller's config. When a send fails, the
// caller gets axios's own error, which refers to the copy of the config that was made for the send,
// so that is replaced. Our own errors have none, and are given it.
import { explainedAs, getProperty, isObject, rejectionName } from '../engine/index.js';
import { NAME, type Config } from './protocol.js';

/** The errors whose config we have set. Others, as from a hook that uses axios, are left alone. */
const adoptedErrors = new WeakSet();

const isOurs = (error: object): boolean =>
  !!rejectionName(error) ||
  String(getProperty(error, 'code')).startsWith('LORIKEET_') ||
  String(getProperty(error, 'message')).startsWith(`${NAME}: `);

/**
 * Makes `request` non-enumerable, so that loggers skip it. It holds the headers that were sent,
 * including `auth`'s token.
 */
export function hideRequest(holder: object): void {
  if (Object.hasOwn(holder, 'request')) {
    Object.defineProperty(holder, 'request', { enumerable: false });
  }
}

/**
 * Gives an error the caller's config in place of the send's. Interceptors often send an error's
 * config again, and the send's has our signal and `validateStatus`, and lacks the transforms.
 */
export function restoreCallerConfig(error: object, config: Config, hasToken: boolean): void {
  if (!getProperty(error, 'config') || Object.isFrozen(error)) return;
  adoptedErrors.add(error);
  for (const holder of [error, getProperty(error, 'response')].filter(isObject)) {
    Reflect.set(holder, 'config', config);
    if (hasToken) hideRequest(holder);
  }
}

function copyWith(original: object, changes: object): object {
  const descriptors = Object.getOwnPropertyDescriptors(original);
  const copy = Object.create(Object.getPrototypeOf(original) as object, descriptors) as object;
  return Object.assign(copy, changes);
}

/**
 * The error to throw to the caller who gave `config`. Callers who shared a cache's load also share
 * its error, so each of the others gets a copy that refers to its own config.
 */
export function errorForCaller(error: unknown, config: Config): unknown {
  if (!isObject(error)) return error;
  if (!('config' in error) && isOurs(error)) {
    // It is not enumerable, because it may hold credentials, and our errors are safe to log.
    Reflect.defineProperty(error, 'config', { value: config, writable: true, configurable: true });
    adoptedErrors.add(error);
  }
  if (!adoptedErrors.has(error) || getProperty(error, 'config') === config) return error;
  const response = getProperty(error, 'response');
  const copy = explainedAs(error, copyWith(error, { config }));
  if (isObject(response)) Object.assign(copy, { response: copyWith(response, { config }) });
  // Newer JavaScript engines keep `stack` behind a getter that works only on the original error.
  const stack = { value: getProperty(error, 'stack'), writable: true, configurable: true };
  return Object.defineProperty(copy, 'stack', stack);
}
