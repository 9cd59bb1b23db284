import {
  checkOptions,
  PolicyBase,
  STRING,
  type CallContext,
  type Next,
  type Policy,
  type PolicyOptions,
} from '../engine/index.js';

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
