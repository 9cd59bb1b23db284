import { policyOf, reportOnce, type PolicyBase, type PolicySource } from '../../engine/index.js';
import type { Router } from '../router.js';
import { mistake, pathTo, readDocument, type Changes } from './document.js';
import { overlay } from './overlay.js';
import { budgetsOf, commit, planFor, type Change } from './plan.js';

type Document = ReadonlyMap<string, Changes>;

/**
 * Applies a router's changes so far to a policy that it has just made. `_document` holds those
 * changes.
 */
type ApplyChanges = ((policy: PolicyBase) => void) & { readonly _document: Document };

/**
 * Changes the settings of a policy and of those inside it, by their names, in place. The values are
 * JSON in the shape of `describe().settings`. If one is wrong it throws, and nothing has changed.
 */
export function reconfigure(
  source: PolicySource,
  settings: Readonly<Record<string, Readonly<Record<string, unknown>>>>,
): void {
  const root = policyOf('reconfigure', source);
  const document = readDocument(settings);
  const live = reachableFrom([root]);
  let policies = withSamples(live, (router) => !router._inner().length);
  // A partition's keys may have different policies, and a name must stay valid as keys come and go.
  if (unknownName(policies, document) !== undefined) policies = withSamples(live, () => true);
  const unknown = unknownName(policies, document);
  if (unknown !== undefined) {
    const known = [...namesOf(policies)].slice(0, 30).join(', ');
    throw mistake(pathTo('', unknown), `is the name of no policy here; there are: ${known}`);
  }
  apply(policies, document, new WeakSet());
}

const namesOf = (policies: readonly PolicyBase[]): Set<string> =>
  new Set(policies.map((policy) => policy.name));

function unknownName(policies: readonly PolicyBase[], document: Document): string | undefined {
  const names = namesOf(policies);
  return [...document.keys()].find((name) => !names.has(name));
}

/**
 * `done` holds the policies and budgets that have been given the document. If a partition's later
 * key shares one, it must not get the document again, since it may have been changed by other means
 * meanwhile.
 */
function apply(policies: readonly PolicyBase[], document: Document, done: WeakSet<object>): void {
  const plan = planAll(policies, document).filter((change) => !done.has(change._target));
  for (const policy of policies) {
    done.add(policy);
    for (const budget of budgetsOf(policy)) done.add(budget);
    if (makesPolicies(policy)) passOn(policy, document, done);
  }
  commit(plan);
}

function makesPolicies(policy: PolicyBase): policy is Router {
  return (policy as Partial<Router>)._makesPolicies === true;
}

function reachableFrom(roots: readonly PolicyBase[], except?: WeakSet<object>): PolicyBase[] {
  const found = new Set<PolicyBase>();
  const add = (policy: PolicyBase): void => {
    if (!except?.has(policy)) found.add(policy);
  };
  roots.forEach(add);
  for (const policy of found) policy._inner().forEach(add);
  return [...found];
}

/**
 * Adds a sample of the policies that each `wanted` router would make, so that the document can be
 * checked against them.
 */
function withSamples(
  policies: readonly PolicyBase[],
  wanted: (router: Router) => boolean,
): PolicyBase[] {
  const found = new Set(policies);
  for (const router of found) {
    const sample = makesPolicies(router) && wanted(router) && router._sample?.();
    if (!sample) continue;
    router._onAttach?.(sample);
    for (const policy of reachableFrom([sample])) found.add(policy);
  }
  return [...found];
}

function planAll(policies: readonly PolicyBase[], document: Document): Change[] {
  const hasSettings = (policy: PolicyBase): boolean => Object.keys(policy._settings).length > 0;
  const settable = new Set(policies.filter(hasSettings).map((policy) => policy.name));
  return policies.flatMap((policy) => {
    const changes = document.get(policy.name);
    // A dependency call or a ref may share its name with a policy inside it, which is the one
    // meant.
    const meant = hasSettings(policy) || !settable.has(policy.name);
    return changes && meant ? planFor(policy, changes) : [];
  });
}

/**
 * Makes a router apply these changes, and the earlier ones, to the policies that it makes later.
 */
function passOn(router: Router, later: Document, done: WeakSet<object>): void {
  const document = new Map((router._onAttach as ApplyChanges | undefined)?._document);
  for (const [name, changes] of later) document.set(name, overlay(document.get(name), changes));
  const configure = (policy: PolicyBase): void => {
    try {
      apply(reachableFrom([policy], done), document, done);
    } catch (error) {
      // The changes do not fit this key's policy. Its call goes on with the settings that it has.
      reportOnce(configure, error);
    }
  };
  router._onAttach = Object.assign(configure, { _document: document });
}
