// Turns chaos on and off for one operation from outside settings, while the policies stay as they are.
import { fallback, handleTransient, retry, timeout, wrap } from 'lorikeet';
import { injectError, injectLatency } from 'lorikeet/chaos';

// Stands in for a feature-flag service or a settings file: operation key to fault.
const settings = new Map();
const faultFor = ({ operationKey }) => settings.get(operationKey) ?? {};

const chaos = wrap(
  injectLatency({
    enabled: (context) => 'latencyMs' in faultFor(context),
    ms: (context) => faultFor(context).latencyMs,
  }),
  injectError({
    enabled: (context) => 'errorRate' in faultFor(context),
    rate: (context) => faultFor(context).errorRate,
    error: () => Object.assign(new Error('injected by chaos'), { status: 503 }),
  }),
);

const handle = handleTransient();
const resilience = wrap(
  fallback({ value: 'a default', handle }),
  retry({ retries: 1, handle }),
  timeout(50),
);

// Innermost, where a real fault would come from.
const policy = wrap(resilience, chaos);

let steps = [];
policy.subscribe(({ type }) => steps.push(type));

async function callBoth(title) {
  console.log(title);
  for (const operationKey of ['getPrices', 'getStock']) {
    steps = [];
    const answer = await policy.execute(() => 'live data', { operationKey });
    console.log(`  ${operationKey}: ${answer}${steps.length ? ` (${steps.join(', ')})` : ''}`);
  }
}

await callBoth('No chaos');

settings.set('getPrices', { errorRate: 1 });
await callBoth('getPrices fails');

settings.set('getPrices', { latencyMs: 60_000 });
await callBoth('getPrices hangs');

settings.delete('getPrices');
await callBoth('Chaos is off again');
