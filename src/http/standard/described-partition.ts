import { PartitionPolicy } from '../../compose/partition.js';
import type { PolicyDescription } from '../../engine/index.js';

/**
 * A partition whose description shows what a new key would get. That takes a call of `create`, so it
 * is only for the standard policy's own partitions, whose `create` has no side effect.
 */
export class DescribedPartition extends PartitionPolicy {
  override describe(): PolicyDescription {
    const sample = this._sample();
    // Gives it the changes that `reconfigure` has made.
    if (sample) this._onAttach?.(sample);
    return { ...super.describe(), template: sample && withoutState(sample.describe()) };
  }
}

/** No call runs through a sample, so a state such as "closed" would mean nothing. */
const withoutState = (description: PolicyDescription): PolicyDescription => ({
  ...description,
  state: {},
  policies: description.policies.map(withoutState),
});
