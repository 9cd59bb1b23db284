import {
  explain,
  handleResult,
  waitAndRetry,
  type AttemptReport,
  type CallReport,
  type Outcome,
  type Policy,
} from 'lorikeet';
import { typeOf } from './support.js';

// It takes what a `catch` gives, and may know nothing.
declare const caught: unknown;
const report = explain(caught);
typeOf(report).is<CallReport | undefined>();
typeOf(report?.attempts[0]).is<AttemptReport | undefined>();
// @ts-expect-error there is no such reason
void (report?.reason === 'tired');

// A retry's `onGiveUp` always has an outcome, of the matcher's type.
waitAndRetry({
  handle: handleResult((response: Response) => !response.ok),
  onGiveUp: ({ outcome }) => {
    const known: Outcome<Response> = outcome;
    return known;
  },
  onRetry: ({ retriesLeft }) => typeOf(retriesLeft).is<number>(),
});

export const shorthand: Policy = waitAndRetry(3);
