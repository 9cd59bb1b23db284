// Predicts which named quota a request will use, from the requests that were answered before it.
//
// A response tells the quota of its own method and path. When two paths in a row that branch off at
// the same prefix name the same quota, that prefix has the quota too: after `/users/1` and
// `/users/2`, so has `/users/3`. One path is enough if the prefix ends in the quota's name, as
// `/search` does. The longest prefix decides, and a response that contradicts it corrects it.
//
// Paths may hold secrets, so only digests of their prefixes are kept.
import type { CallContext } from '../../engine/index.js';
import type { QuotaName } from '../../faults/rate-limit-headers.js';
import { digest } from '../../policies/rate-limit/adaptive/digest.js';
import type { QuotaPredictor } from '../../policies/rate-limit/adaptive/named-quotas.js';
import { outgoingRequestOf } from '../request.js';
import { parseUrl } from '../url.js';

const BRANCHES_NEEDED = 2;

/**
 * A server's quotas usually part at its root or base path. If it is known to have several, it takes
 * this many branches there to conclude that one quota is for the whole API.
 */
const BRANCHES_NEEDED_AT_BASE = 8;

/** The last segment of a base path, such as `/api/v3`. The root's is empty. */
const BASE_SEGMENT = /^(|api|rest|v\d.*)$/;

/** These bound the memory. Paths that differ only beyond the last segment count as the same. */
const MAX_PREFIXES = 256;
const MAX_SEGMENTS = 12;

/** Stands for the end of a path, so that a whole path has an entry apart from its prefix's. */
const END = '/';

interface Step {
  readonly _segment: string;
  /** The digest of the method, and of the path up to and including this segment. */
  readonly _id: string;
}

interface Evidence {
  readonly _name: string;
  /** How many of the latest new branches named it. `Infinity` if no more are needed. */
  readonly _branches: number;
}

interface Match {
  readonly _name: string;
  readonly _segment: string;
}

export class QuotaPaths implements QuotaPredictor {
  /** By the id of a step, least recently used first. */
  #prefixes: Map<string, Evidence> | undefined;
  #firstName: string | undefined;
  #hasSeveralQuotas = false;

  _predict(context: CallContext): string | undefined {
    return this.#match(stepsOf(context))?._name;
  }

  /** The quota for these steps, and the last segment of the longest prefix that has it. */
  #match(steps: readonly Step[]): Match | undefined {
    let match: Match | undefined;
    for (const { _id: id, _segment: segment } of steps) {
      const evidence = this.#prefixes?.get(id);
      if (!evidence) continue;
      this.#remember(id, evidence);
      const isBase = this.#hasSeveralQuotas && BASE_SEGMENT.test(segment);
      const needed = isBase ? BRANCHES_NEEDED_AT_BASE : BRANCHES_NEEDED;
      if (evidence._branches >= needed) match = { _name: evidence._name, _segment: segment };
      else if (evidence._name !== match?._name) match = undefined;
    }
    return match;
  }

  _learn(context: CallContext, quota: QuotaName, isRenamed: boolean): boolean {
    const { _text: name, _isOneOfSeveral: isOneOfSeveral } = quota;
    const steps = stepsOf(context);
    const isKnown = (step: Step | undefined): boolean => !!step && !!this.#prefixes?.has(step._id);
    if (!steps.length || isOneMorePolicy(quota, this.#match(steps), isRenamed)) return false;
    this.#firstName ??= name;
    this.#hasSeveralQuotas ||= isOneOfSeveral || name !== this.#firstName;
    const words = name.split(/[,;]/);
    steps.forEach(({ _id: id, _segment: segment }, i) => {
      const before = this.#prefixes?.get(id);
      if (before && isKnown(steps[i + 1])) return;
      const isCertain = segment === END || (!!segment && words.includes(segment));
      const branches = before?._name === name ? before._branches + 1 : 1;
      this.#remember(id, { _name: name, _branches: isCertain ? Infinity : branches });
    });
    return true;
  }

  #remember(id: string, evidence: Evidence): void {
    const prefixes = (this.#prefixes ??= new Map<string, Evidence>());
    prefixes.delete(id);
    prefixes.set(id, evidence);
    if (prefixes.size > MAX_PREFIXES) prefixes.delete(prefixes.keys().next().value as string);
  }
}

/**
 * A server may report only the IETF policy that is nearest to being spent. Another name is then one
 * more policy on the same requests, which one limit can follow. That shows when the very same path
 * gets a new name, or a path like it gets a response that still lists the expected policy.
 */
function isOneMorePolicy(
  quota: QuotaName,
  expected: Match | undefined,
  isRenamed: boolean,
): boolean {
  if (!expected || quota._isOneOfSeveral || BASE_SEGMENT.test(expected._segment)) return false;
  return (isRenamed && expected._segment === END) || !!quota._listed?.includes(expected._name);
}

/** A waiting call may be sorted many times, and its URL is parsed only once. */
const stepsByRequest = new WeakMap<object, Step[]>();

/** The root, each segment and the end of the call's path. None if the call has no request. */
function stepsOf(context: CallContext): Step[] {
  const request = outgoingRequestOf(context);
  if (!request) return [];
  let steps = stepsByRequest.get(request);
  if (!steps) {
    const path = parseUrl(request._url())?.pathname ?? '';
    let id = request._method;
    steps = [...path.toLowerCase().split('/', MAX_SEGMENTS + 1), END].map((segment) => {
      id = digest(`${id}/${segment}`, 1);
      return { _segment: segment, _id: id };
    });
    stepsByRequest.set(request, steps);
  }
  return steps;
}
