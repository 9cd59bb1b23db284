// Tests a service without waiting for its retries: the service takes its policy as a parameter.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { circuitBreaker, handleTransient, IsolatedCircuitError, noOp } from 'lorikeet';

class PriceService {
  constructor(client, policy) {
    this.client = client;
    this.policy = policy;
  }

  async label(sku) {
    try {
      const cents = await this.policy.execute(({ signal }) => this.client.price(sku, { signal }));
      return `$${(cents / 100).toFixed(2)}`;
    } catch (error) {
      if (error instanceof IsolatedCircuitError) return 'Down for maintenance';
      throw error;
    }
  }
}

test('formats the price', async () => {
  const service = new PriceService({ price: async () => 1250 }, noOp());
  assert.equal(await service.label('tea'), '$12.50');
});

test("passes the client's error on", async ({ mock }) => {
  const price = mock.fn(async () => {
    throw new Error('no such product');
  });
  await assert.rejects(new PriceService({ price }, noOp()).label('tea'), /no such product/);
  assert.equal(price.mock.callCount(), 1);
});

test('says so while the circuit is isolated', async () => {
  const breaker = circuitBreaker({ handle: handleTransient() });
  breaker.isolate();
  const service = new PriceService({ price: assert.fail }, breaker);
  assert.equal(await service.label('tea'), 'Down for maintenance');
});
