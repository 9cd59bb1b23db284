// A policy's own factory is the judge of its settings: new ones are tried on a policy that is
// built for the purpose and thrown away.
import { checkOptions, SIZE, type PolicyBase } from '../../engine/index.js';
import { circuitBreaker } from '../../policies/breaker/breaker.js';
import { consecutiveFailures, failureRate } from '../../policies/breaker/trip.js';
import { bulkhead } from '../../policies/bulkhead.js';
import { cache } from '../../policies/cache/cache.js';
import { hedge } from '../../policies/hedge/hedge.js';
import { percentile } from '../../policies/hedge/percentile.js';
import { noOp } from '../../policies/no-op.js';
import { adaptiveThrottle } from '../../policies/overload/adaptive-throttle.js';
import { exponentialBackoff, linearBackoff } from '../../policies/retry/backoff.js';
import { retry } from '../../policies/retry/retry.js';
import { waitAndRetry } from '../../policies/retry/wait-and-retry.js';
import { timeout } from '../../policies/timeout.js';
import { timing } from '../../policies/timing.js';
import { partition } from '../partition.js';
import type { Changes } from './document.js';

type Factory = (settings: never) => unknown;

/** The kinds that have no `_checkSettings` of their own. */
const POLICIES: Readonly<Record<string, Factory>> = {
  adaptiveThrottle,
  bulkhead,
  cache,
  circuitBreaker,
  hedge,
  partition: (settings: Changes) => partition({ ...settings, key: String, create: () => noOp() }),
  retry,
  timeout,
  waitAndRetry,
};

/** What `describe()` shows as an object with a `kind`. */
const PARTS: Readonly<Record<string, Factory>> = {
  consecutiveFailures(fields: { failures?: number }) {
    checkOptions('consecutiveFailures', fields, { failures: SIZE });
    return consecutiveFailures(fields.failures);
  },
  exponentialBackoff,
  failureRate,
  linearBackoff,
  percentile: ({ fraction, ...options }: Changes) => percentile(fraction as number, options),
};

/** Settings that a policy shows but cannot take a new value for, and why. */
const FIXED: Readonly<Record<string, Readonly<Record<string, string>>>> = {
  adaptiveBulkhead: { limit: 'the policy finds it; set min and max', initial: 'it has begun' },
};

export const without = (settings: Changes, omitted: string): Changes =>
  Object.fromEntries(Object.entries(settings).filter(([key]) => key !== omitted));

/** A window is measured one way or the other, so to give one is to drop the other. */
export function layFields(earlier: Changes, later: Changes): Changes {
  if (later.windowMs) return { ...without(earlier, 'windowCalls'), ...later };
  if (later.windowCalls) return { ...without(earlier, 'windowMs'), ...later };
  return { ...earlier, ...later };
}

const lookUp = <T>(table: Readonly<Record<string, T>> | undefined, key: unknown): T | undefined =>
  table && typeof key === 'string' && Object.hasOwn(table, key) ? table[key] : undefined;

/** The function that throws for settings which this policy cannot have. */
export function checkerOf(policy: PolicyBase): ((settings: Changes) => unknown) | undefined {
  if (policy._checkSettings) return policy._checkSettings.bind(policy);
  // Of the policies that `definePolicy` makes, only this one is known to read its settings anew.
  const custom = policy._kind === 'timing' ? timing : undefined;
  return (policy._isCustom ? custom : lookUp(POLICIES, policy._kind)) as
    ((settings: Changes) => unknown) | undefined;
}

export const makerOfPart = (kind: unknown): ((fields: Changes) => unknown) | undefined =>
  lookUp(PARTS, kind) as ((fields: Changes) => unknown) | undefined;

export const partKinds = (): string => Object.keys(PARTS).join(', ');

export const whyFixed = (policy: PolicyBase, setting: string): string | undefined =>
  lookUp(lookUp(FIXED, policy._kind), setting);
