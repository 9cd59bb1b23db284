import { allows, checkOptions, STRING, type PolicyOptions } from './options.js';
import { isObject } from './outcome.js';
import { POLICY, Wrap } from './policy-base.js';
import type { AcceptedBy, AddedBy, AnyPolicy, PolicyWrap } from './policy.js';

/** Nests policies into one, outermost first. A policy in many wraps keeps one state. */
export function wrap<Policies extends readonly AnyPolicy[]>(
  ...policies: Policies
): PolicyWrap<AcceptedBy<Policies[number]>, AddedBy<Policies[number]>>;
/** Nests policies into one, outermost first, under a name that events carry as `pipeline`. */
export function wrap<Policies extends readonly AnyPolicy[]>(
  options: PolicyOptions & { execute?: never },
  ...policies: Policies
): PolicyWrap<AcceptedBy<Policies[number]>, AddedBy<Policies[number]>>;
export function wrap(...args: unknown[]): PolicyWrap {
  const [first] = args;
  if (!isObject(first) || allows(POLICY, first) || Array.isArray(first)) return new Wrap(args);
  const options = first as PolicyOptions;
  checkOptions('wrap', options, { name: STRING });
  return new Wrap(args.slice(1), options.name);
}
