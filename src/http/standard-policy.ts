import {
  checkOptions,
  factory,
  type AnyPolicy,
  type Fixed,
  type Matcher,
  type PolicyWrap,
} from '../engine/index.js';
import { handleTransientHttp } from '../faults/transient.js';
import {
  adaptiveRateLimit,
  limitWithPredictor,
} from '../policies/rate-limit/adaptive/adaptive-rate-limit.js';
import { perAccount } from './standard/account-quotas.js';
import { buildLayers, STANDARD_KIND } from './standard/layers.js';
import { LAYER_HINTS, STANDARD_RULES, type StandardHttpPolicyOptions } from './standard/options.js';
import { OriginFailover } from './standard/origin-failover.js';
import { QuotaPaths } from './standard/quota-paths.js';

/** The default policy of `resilientFetch`. */
export const standardHttpPolicy = /* @__PURE__ */ factory(function standardHttpPolicy<T = Response>(
  overrides: StandardHttpPolicyOptions<T> = {},
): PolicyWrap<Fixed<T>> {
  return standardLayers(overrides, handleTransientHttp());
});

/** `transient` is what the retry and the failover handle, unless the overrides say otherwise. */
export function standardLayers<T>(
  overrides: StandardHttpPolicyOptions<T>,
  transient: Matcher<T>,
): PolicyWrap<Fixed<T>> {
  checkOptions(STANDARD_KIND, overrides, STANDARD_RULES, LAYER_HINTS);
  const failover = overrides.failover
    ? new OriginFailover(overrides.failover, transient)
    : undefined;
  return buildLayers(overrides, failover?._orRetryableRejections(transient) ?? transient, {
    _policies: [...(failover ? [failover] : []), ...quotas(overrides.adaptiveRateLimit)],
    _failoverOrigins: failover?._origins,
  });
}

function quotas(given: StandardHttpPolicyOptions['adaptiveRateLimit']): AnyPolicy[] {
  if (!given) return [];
  const options = given === true ? {} : { ...given };
  // Built once here, so that a bad option throws now and not at the first call.
  adaptiveRateLimit(options);
  return [perAccount(() => limitWithPredictor(options, new QuotaPaths()), options.key)];
}
