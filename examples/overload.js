// Three ways to spare a struggling dependency. Run with: node examples/overload.js
import { setTimeout as sleep } from 'node:timers/promises';
import { adaptiveBulkhead, adaptiveThrottle, handleTransient, retry, retryBudget } from 'lorikeet';

const handle = handleTransient();

console.log('1,000 calls to a service that is down');
for (const [name, policy] of Object.entries({
  retry: retry({ handle }),
  'retry with a budget': retry({ budget: retryBudget(), handle }),
  adaptiveThrottle: adaptiveThrottle({ handle }),
})) {
  let requests = 0;
  for (let i = 0; i < 1_000; i++) {
    await policy.executeAndCapture(() => {
      requests++;
      throw Object.assign(new Error('unavailable'), { status: 503 });
    });
  }
  console.log(`  ${name}: ${requests} requests`);
}

// This service takes 20 ms, and longer in proportion once it has more requests than workers.
let workers = 40;
let inFlight = 0;
async function service() {
  await sleep(20 * Math.max(1, ++inFlight / workers));
  inFlight--;
}

console.log('200 callers behind an adaptiveBulkhead');
const limiter = adaptiveBulkhead({ queue: 200, handle });
let running = true;
const callers = Array.from({ length: 200 }, async () => {
  while (running) await limiter.execute(service);
});
for (workers of [40, 10, 40]) {
  await sleep(1_000);
  console.log(`  after a second with ${workers} workers, the limit is ${limiter.limit}`);
}
running = false;
await Promise.all(callers);
