import { executeStream, explain, handleResult, retry, timeout, wrap } from 'lorikeet';
import { expect, it } from 'vitest';
import { collectGarbage } from '../support/gc.js';

const alive = (refs) => refs.filter((ref) => ref.deref()).length;

it('an error that is kept holds no earlier outcome, and nothing of its call', async () => {
  const refs = [];
  const watched = (object) => (refs.push(new WeakRef(object)), object);
  const kept = { status: 500 };
  const action = (context) => {
    watched(context);
    if (context.attempt === 4) throw kept;
    return watched({ busy: true });
  };
  const policy = wrap(retry({ handle: handleResult(() => true) }), timeout(60_000));
  await expect(policy.execute(action, { data: { user: watched({}) } })).rejects.toBe(kept);
  await collectGarbage();
  expect([explain(kept).attemptCount, refs.length, alive(refs)]).toEqual([4, 8, 0]);
});

it('a context that is kept does not hold the result of a healthy call', async () => {
  let kept, ref;
  await retry().execute((context) => {
    kept = context;
    return (ref = new WeakRef({})).deref();
  });
  await collectGarbage();
  expect([kept.attempt, ref.deref()]).toEqual([1, undefined]);
});

it.each([
  ['a call', (action) => retry(Infinity).execute(action)],
  ['a stream', (action) => executeStream(retry(Infinity), action).next()],
])('endless retries of %s keep at most 20 attempts, and none of their errors', async (_, start) => {
  const [contexts, errors] = [[], []];
  let counts;
  await start(async (context) => {
    if (context.attempt === 2_000) {
      await collectGarbage();
      counts = { contexts: alive(contexts), errors: alive(errors) };
      return ReadableStream.from([]);
    }
    const error = { code: 'EAGAIN' };
    contexts.push(new WeakRef(context));
    errors.push(new WeakRef(error));
    throw error;
  });
  expect(counts.contexts).toBeLessThanOrEqual(20);
  // The retry itself still has the first and the latest.
  expect(counts.errors).toBeLessThanOrEqual(2);
});
