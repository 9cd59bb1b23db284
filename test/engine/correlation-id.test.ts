import { createContext, dependencyCall, executeStream, noOp, retry } from 'lorikeet';
import { expect, it } from 'vitest';

const idOf = (options) => noOp().execute((context) => context.correlationId, options);

it('is the same in every attempt and event', async () => {
  const seen = [];
  const policy = retry({ retries: 1, onRetry: ({ context }) => seen.push(context.correlationId) });
  const action = ({ correlationId, attempt }) => {
    seen.push(correlationId);
    if (attempt === 1) throw new Error('once');
  };
  await policy.execute(action, { correlationId: 'req-7' });
  expect(seen).toEqual(['req-7', 'req-7', 'req-7']);
});

it('is taken by streams, dependency calls and createContext', async () => {
  const options = { correlationId: 'req-7' };
  const call = dependencyCall({ name: 'id', execute: (_, context) => context.correlationId });
  async function* ids(context) {
    yield context.correlationId;
  }
  expect(await call(undefined, options)).toBe('req-7');
  expect((await executeStream(noOp(), ids, options).next()).value).toBe('req-7');
  expect(await idOf({ parent: createContext(options) })).toBe('req-7');
});

it("a nested call may have its own, which changes neither its parent's id nor the shared bag", async () => {
  const parent = createContext({ correlationId: 'outer' });
  const child = createContext({ parent, correlationId: 'inner' });
  child.set('seen', true);
  expect(await idOf({ parent: child })).toBe('inner');
  expect([parent.correlationId, parent.get('seen')]).toEqual(['outer', true]);
});

it.each([null, ''])('%j counts as none', async (correlationId) => {
  expect(await idOf({ correlationId })).toMatch(/^[\da-f]{32}$/);
  const parent = createContext({ correlationId: 'outer' });
  expect(await idOf({ correlationId, parent })).toBe('outer');
});

it.each([
  ['a\r\nx-admin: 1', 'a\\u000d\\u000ax-admin: 1'],
  ['\u001b[31m\u2028\0', '\\u001b[31m\\u2028\\u0000'],
  ['é\ud800', '\\u00e9\\ud800'],
  ['x'.repeat(10_000), 'x'.repeat(128)],
])('is made safe for a log line and a header (%#)', async (correlationId, expected) => {
  const id = await idOf({ correlationId });
  expect(id).toBe(expected);
  expect(new Headers({ 'x-request-id': id }).get('x-request-id')).toBe(expected);
});

it('must be a string', async () => {
  await expect(idOf({ correlationId: 7 })).rejects.toThrow(
    'execute: correlationId must be a string, or null; got 7',
  );
});
