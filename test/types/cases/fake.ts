// A fake that was written by hand for the first release, whose `wrap` took one policy.
import { noOp, type AdaptiveBulkhead, type Bulkhead, type Policy, type PolicyWrap } from 'lorikeet';
import type { SharedBulkhead } from 'lorikeet/redis';

const real: Policy = noOp();

export const literal: Policy = {
  name: 'fake',
  execute: (action, options) => real.execute(action, options),
  executeAndCapture: (action, options) => real.executeAndCapture(action, options),
  decorate: real.decorate,
  decorateWithContext: real.decorateWithContext,
  wrap: (inner) => real.wrap(inner),
  subscribe: () => () => undefined,
  describe: () => real.describe(),
};

export class Fake implements Pick<Policy, 'wrap'> {
  wrap<T, F>(inner: Policy<T, F>): PolicyWrap<T, F> {
    return real.wrap(inner);
  }
}

// These were written before bulkheads had `idle`.
const counts = { ...literal, active: 0, queued: 0 };
export const bulkhead: Bulkhead = { ...counts, resize: () => undefined };
export const adaptive: AdaptiveBulkhead = { ...counts, limit: 1 };
export const shared: SharedBulkhead = { ...counts, sync: () => Promise.resolve(true) };

export interface OwnMarker<T, F> extends Policy<T, F> {
  readonly '~types'?: (result: T) => F;
}
