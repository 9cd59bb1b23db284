import { inspect } from 'node:util';
import { handleTransient } from 'lorikeet';
import { expect } from 'vitest';
import { errorOf } from '../../http/support.js';

/**
 * Makes an `expectVerdict(promise, transient)`, which checks what `handleTransient` and these other
 * matchers say of the promise's error, and gives that error.
 */
export const verdictsOf =
  (...others) =>
  async (promise, transient) => {
    const error = await errorOf(promise);
    for (const matcher of [handleTransient, ...others]) {
      const verdict = matcher().matches({ threw: true, error });
      expect(verdict, `${matcher.name} on ${inspect(error, { depth: 4 })}`).toBe(transient);
    }
    return error;
  };
