import type { CallContext } from '../engine/call.js';
import { checkOptions, STRING, type PolicyOptions } from '../engine/options.js';
import { PolicyBase } from '../engine/policy-base.js';
import type { Policy } from '../engine/policy.js';
import type { Next } from '../engine/run.js';

/** Runs the action and nothing else. It is what a unit test injects. */
export function noOp(options: PolicyOptions = {}): Policy {
  checkOptions('noOp', options, { name: STRING });
  return new NoOpPolicy('noOp', options.name);
}

class NoOpPolicy extends PolicyBase {
  _run(next: Next, context: CallContext): Promise<unknown> {
    return next(context);
  }
}
