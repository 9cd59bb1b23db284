import { partition, policiesIn } from 'lorikeet';
import { sharedCircuitBreaker } from 'lorikeet/redis';
import { logEvents } from 'lorikeet/telemetry';
import { expect, it } from 'vitest';
import { plainLogger } from '../support/loggers.js';
import { breakers, syncAll } from './support/breakers.js';
import { CLIENTS, connect, fail, PATIENT, repeat, useRedis } from './support/harness.js';

const server = useRedis();

it.each(CLIENTS)('logs the key of a circuit that another instance opened, on %s', async (kind) => {
  const redis = await connect(kind, server);
  const policy = partition({
    key: (context) => context.operationKey,
    nameOf: (key) => key,
    create: (name) => sharedCircuitBreaker({ redis, name, breakMs: 60_000, ...PATIENT }),
  });
  const { logger, lines } = plainLogger();
  logEvents(policy, logger);
  for (const operationKey of ['search', 'db']) await policy.execute(() => 1, { operationKey });
  const own = policiesIn(policy, 'sharedCircuitBreaker').map((entry) => entry.policy);

  const [other] = await breakers(kind, server, 1);
  await repeat(10, () => fail(other));
  await syncAll([other, ...own]);
  expect(lines).toMatchObject([{ event: 'break', partition: 'db' }]);
  expect(lines[0]).not.toHaveProperty('correlationId');
});
