// Every 25th request to a service stalls. A hedge at the 90th percentile hides the stalls.
import { handleTransient, hedge, percentile, sleep } from 'lorikeet';

let requests = 0;
const lookUp = (context) => sleep(++requests % 25 ? 2 : 300, context);

async function report(label, call) {
  requests = 0;
  let slowestMs = 0;
  for (let i = 0; i < 75; i++) {
    const startedAt = performance.now();
    await call();
    slowestMs = Math.max(slowestMs, performance.now() - startedAt);
  }
  console.log(`${label}: 75 calls, ${requests} requests, slowest ${Math.round(slowestMs)} ms`);
}

const policy = hedge({ delayMs: percentile(0.9), handle: handleTransient() });

await report('plain ', () => lookUp());
await report('hedged', () => policy.execute(lookUp));
console.log(`The hedge now waits ${policy.describe().state.delayMs.toFixed(1)} ms`);
