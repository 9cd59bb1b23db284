import type { CallContext } from './call.js';

/**
 * The name under which a policy remembers a `T` about a call, across its layers and attempts. A
 * string, so that the ESM and CommonJS copies of the package read each other's notes.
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
