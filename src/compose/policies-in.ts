import {
  check,
  policyOf,
  STRING,
  type AnyPolicy,
  type PolicyBase,
  type PolicySource,
} from '../engine/index.js';
import type { CircuitBreaker } from '../policies/breaker/breaker.js';
import type { Bulkhead } from '../policies/bulkhead.js';
import type { CachePolicy } from '../policies/cache/cache.js';
import type { Gate } from '../policies/gate.js';
import type { AdaptiveBulkhead } from '../policies/overload/adaptive-bulkhead.js';
import type { AdaptiveThrottle } from '../policies/overload/adaptive-throttle.js';
import type { WithIdle } from '../policies/shared/idle-waiters.js';

export interface PolicyEntry<P = AnyPolicy> {
  readonly policy: P;
  /** The name of the function that made it, such as `'circuitBreaker'`. */
  readonly kind: string;
  readonly name: string;
  /** Its key in the nearest partition around it, or its target's name in a failover. */
  readonly key: string | undefined;
}

/** The kinds of policy whose types add members to `Policy`, such as `isolate` or `invalidate`. */
interface PolicyKinds {
  adaptiveBulkhead: WithIdle<AdaptiveBulkhead<never>>;
  adaptiveThrottle: AdaptiveThrottle<never>;
  bulkhead: WithIdle<Bulkhead>;
  cache: CachePolicy<never>;
  circuitBreaker: CircuitBreaker<never>;
  gate: Gate;
}

/** Lists a policy and every policy inside it, outermost first. */
export function policiesIn(source: PolicySource): PolicyEntry[];
/** Lists only the policies of one kind, with that kind's type. */
export function policiesIn<Kind extends string>(
  source: PolicySource,
  kind: Kind,
): PolicyEntry<Kind extends keyof PolicyKinds ? PolicyKinds[Kind] : AnyPolicy>[];
export function policiesIn(source: PolicySource, kind?: string): PolicyEntry[] {
  if (kind !== undefined) check('policiesIn', 'the kind', kind, STRING);
  const entries: PolicyEntry[] = [];
  const visit = (policy: PolicyBase, key: string | undefined, seen: Set<PolicyBase>): void => {
    if (seen.has(policy)) return;
    seen.add(policy);
    if (kind === undefined || kind === policy._kind) {
      entries.push({ policy, kind: policy._kind, name: policy.name, key });
    }
    const keys = policy._keys?.();
    // A policy that several keys share is listed under each.
    policy._inner().forEach((inner, i) => visit(inner, keys?.[i] ?? key, keys ? new Set() : seen));
  };
  visit(policyOf('policiesIn', source), undefined, new Set());
  return entries;
}
