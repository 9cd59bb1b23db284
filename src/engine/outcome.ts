/** How one run of an action ended. Anything can be thrown, `undefined` too. */
export type Outcome<T = unknown> =
  { readonly threw: false; readonly value: T } | { readonly threw: true; readonly error: unknown };

export type Awaitable<T> = T | PromiseLike<T>;

export const returned = (value: unknown): Outcome => ({ threw: false, value });

export const thrown = (error: unknown): Outcome => ({ threw: true, error });

export const capture = (promise: Promise<unknown>): Promise<Outcome> =>
  promise.then(returned, thrown);

export function unwrap(outcome: Outcome): unknown {
  if (outcome.threw) throw outcome.error;
  return outcome.value;
}

/** The error or the value, whichever the outcome holds. */
export const errorOrValue = (outcome: Outcome): unknown =>
  outcome.threw ? outcome.error : outcome.value;

/** Reads a property of something that may be anything, `null` and primitives included. */
export const getProperty = (value: unknown, key: string): unknown =>
  (value as Record<string, unknown> | null | undefined)?.[key];

export const isFunction = (value: unknown): value is (...args: never[]) => unknown =>
  typeof value === 'function';

export const isObject = (value: unknown): value is object =>
  typeof value === 'object' && value !== null;

export const hasMethod = (value: unknown, name: string | symbol): boolean =>
  isFunction((value as Record<string | symbol, unknown> | null | undefined)?.[name]);

export const isThenable = (value: unknown): value is PromiseLike<unknown> =>
  isFunction((value as Partial<PromiseLike<unknown>> | null | undefined)?.then);

export const ignore = (): void => undefined;
