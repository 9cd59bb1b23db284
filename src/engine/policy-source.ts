import { allows, check } from './options.js';
import { getProperty } from './outcome.js';
import { POLICY, type PolicyBase } from './policy-base.js';
import type { AnyPolicy } from './policy.js';

/** A policy, or something that has one: a dependency call or a resilient client. */
export type PolicySource = AnyPolicy | { readonly policy: AnyPolicy };

export function policyOf(owner: string, source: unknown): PolicyBase {
  const isPolicy = (value: unknown): boolean => allows(POLICY, value);
  const policy = isPolicy(source) ? source : (getProperty(source, 'policy') ?? source);
  const allowed = 'a policy, a dependency call or a resilient fetch';
  return check(owner, 'the first argument', policy, [allowed, isPolicy]) as PolicyBase;
}
