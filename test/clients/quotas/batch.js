import { resilientFetch, standardHttpPolicy } from 'lorikeet';

/**
 * A client under the standard policy. `batch(count, urlOf)` makes that many calls at once, and
 * counts them by their status or their error's code. `refused` counts the failed responses to all
 * attempts.
 */
export function clientWith(overrides = { adaptiveRateLimit: true }, options = {}) {
  const send = resilientFetch({
    ...options,
    policy: standardHttpPolicy(overrides),
    async fetch(input, init) {
      const response = await fetch(input, init);
      if (!response.ok) client.refused++;
      return response;
    },
  });
  const outcomeOf = async (url) => {
    try {
      const response = await send(url);
      await response.arrayBuffer();
      return response.status;
    } catch (error) {
      return error.code ?? error.message;
    }
  };
  const client = {
    refused: 0,
    policy: send.policy,
    async batch(count, urlOf) {
      const calls = Array.from({ length: count }, (_, i) => outcomeOf(urlOf(i)));
      const tally = {};
      for (const outcome of await Promise.all(calls)) tally[outcome] = (tally[outcome] ?? 0) + 1;
      return tally;
    },
  };
  return client;
}
