import type { CallContext } from './call.js';

/**
 * The key under which a policy keeps a value of type `T` for the length of a call, out of the
 * user's sight. It is a string, and not a symbol, so that the ESM and CommonJS copies of the
 * package read each other's attributes.
 */
export type CallAttribute<T> = string & { readonly '~type'?: (value: T) => T };

export const getAttribute = <T>(context: CallContext, attribute: CallAttribute<T>): T | undefined =>
  context._call._attributes?.[attribute] as T | undefined;

export function setAttribute<T>(
  context: CallContext,
  attribute: CallAttribute<T>,
  value: NoInfer<T>,
): T {
  (context._call._attributes ??= {})[attribute] = value;
  return value;
}
