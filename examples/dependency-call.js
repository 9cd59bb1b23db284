// A named call with a timeout and a fallback, and a decorated method that uses it.
import { dependencyCall, handleTransient, retry, sleep, timeout, usePolicy } from 'lorikeet';

const handle = handleTransient();
const lastKnown = new Map([['teapot', 24]]);

const getPrice = dependencyCall({
  name: 'getPrice',
  async execute(sku, context) {
    if (sku === 'teapot') await sleep(60_000, context);
    if (sku === 'kettle') throw Object.assign(new Error('service unavailable'), { status: 503 });
    return 4;
  },
  policy: retry({ retries: 1, handle }),
  timeoutMs: 100,
  async fallback({ request, error }) {
    const isTransient = await handle.matches({ threw: true, error });
    if (!isTransient || !lastKnown.has(request)) throw error;
    return lastKnown.get(request);
  },
});
getPrice.policy.subscribe((event) => {
  if (event.type === 'dependency-call') console.log(`${event.policy}: ${event.status}`);
});

class Shop {
  async label(sku, context) {
    return `${sku} costs ${await getPrice(sku, { parent: context })}`;
  }
}
// Node does not parse decorators. In TypeScript, write `@usePolicy(...)` above the method.
const decorator = usePolicy(timeout(5_000), { passContext: true });
Shop.prototype.label = decorator(Shop.prototype.label, { kind: 'method' });

for (const sku of ['tea', 'teapot', 'kettle']) {
  console.log(`  ${await new Shop().label(sku).catch((error) => `${sku}: ${error.message}`)}`);
}
