import type { PolicyBase, PolicyEvent } from '../engine/index.js';

/**
 * The origin or the named key of an event outside any call, such as that of `isolate()` or of a
 * circuit that another instance opened. It has no context to say where it happened, so its policy
 * is looked for inside the `attached` one.
 */
export function partitionOutsideCall(event: PolicyEvent, attached: PolicyBase): string | undefined {
  const { _emitter: emitter } = event as { _emitter?: PolicyBase };
  const names = new Set<string | undefined>();
  const visit = (policy: PolicyBase, name?: string): void => {
    if (policy === emitter) names.add(name);
    const innerNames = policy._partitionNames?.();
    policy._inner().forEach((inner, i) => visit(inner, innerNames?.[i] ?? name));
  };
  visit(attached);
  // A policy that several keys share belongs to none of them.
  return names.size === 1 ? [...names][0] : undefined;
}
