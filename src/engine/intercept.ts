import type { PolicyBase } from './policy-base.js';
import type { Interceptor, PolicyRun } from './run.js';

const interceptorsOf = (policy: PolicyBase): readonly Interceptor[] =>
  policy._intercepted?._interceptors ?? [];

/**
 * Puts `interceptor` around every run of one policy, outside any that are already there. Telemetry
 * watches a policy this way. Returns the function that removes the interceptor.
 */
export function intercept(policy: PolicyBase, interceptor: Interceptor): () => void {
  install(policy, [...interceptorsOf(policy), interceptor]);
  return () => {
    const others = interceptorsOf(policy).filter((other) => other !== interceptor);
    install(policy, others);
  };
}

function install(policy: PolicyBase, interceptors: readonly Interceptor[]): void {
  let run: PolicyRun = policy._run.bind(policy);
  for (const interceptor of interceptors) run = interceptor(run);
  policy._intercepted = interceptors.length
    ? Object.assign(run, { _interceptors: interceptors })
    : undefined;
}
