import { noOp } from 'lorikeet';
import { resilientInterceptor } from 'lorikeet/undici';
import { describe, expect } from 'vitest';
import { serveOddly } from '../../../support/odd-server.js';
import { describeOddCalls } from './calls.js';
import { describeOddHandlers } from './handlers.js';

/** Odd requests give the same result or the same error with and without the interceptor. */
export function describeDifferential({ undici, major }) {
  /** What a caller can tell of an error, including which of undici's classes it belongs to. */
  const shown = (error) => ({
    name: error.name,
    code: error.code,
    message: error.message,
    classes: Object.keys(undici.errors).filter((name) => error instanceof undici.errors[name]),
    cause: error.cause && shown(error.cause),
  });

  /**
   * Runs `act(dispatcher, server)` both ways, and compares its outcomes and what the server saw.
   * Gives the outcome.
   */
  async function compare(act, { agent = () => new undici.Agent(), inner = [], options } = {}) {
    const server = await serveOddly();
    const runs = [];
    for (const ours of [[], [resilientInterceptor({ policy: noOp(), ...options })]]) {
      const base = agent(server.url);
      const interceptors = [...inner, ...ours];
      const dispatcher = interceptors.length ? base.compose(interceptors) : base;
      const outcome = await (async () => act(dispatcher, server))().then(
        (value) => ({ value }),
        (error) => ({ error: shown(error) }),
      );
      await (base.isMockActive ? base.close() : base.destroy());
      runs.push({ ...outcome, seen: server.takeSeen() });
    }
    expect(runs[1]).toStrictEqual(runs[0]);
    return runs[0];
  }

  describe(`undici ${major} under noOp, as without the interceptor`, () => {
    describeOddCalls({ undici, major, compare, shown });
    describeOddHandlers({ undici, major, compare, shown });
  });
}
