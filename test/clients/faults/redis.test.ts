import { Cluster, Redis } from 'ioredis';
import { handleTransient, waitAndRetry } from 'lorikeet';
import * as redis6 from 'redis';
import * as redis5 from 'redis5';
import { afterAll, beforeAll, beforeEach, describe, expect, it, onTestFinished } from 'vitest';
import { closedUrl, eventually } from '../../http/support.js';
import { HOST, startRedis } from '../../redis/support/server.js';
import { BREAK, listen, listenUntrusted, relayUntil } from '../support/tcp.js';
import { verdictsOf } from './verdict.js';

const expectVerdict = verdictsOf();
const ignore = () => {};
const closedPort = async () => +new URL(await closedUrl()).port;

let server;
beforeAll(async () => void (server = await startRedis()));
afterAll(() => server?.stop());
beforeEach(() => server.admin.flushall());

async function configure(name, value) {
  const [, before] = await server.admin.config('GET', name);
  await server.admin.config('SET', name, value);
  onTestFinished(() => server.admin.config('SET', name, before));
}

async function becomeReplica() {
  await server.admin.replicaof(HOST, await listen(ignore));
  onTestFinished(() => server.admin.replicaof('NO', 'ONE'));
}

function ioredis(port, options) {
  const client = new Redis(port, HOST, { lazyConnect: true, ...options }).on('error', ignore);
  onTestFinished(() => client.disconnect());
  return client;
}

function nodeRedis({ createClient }, port, { socket, ...options } = {}) {
  const client = createClient({ socket: { host: HOST, port, ...socket }, ...options });
  onTestFinished(() => void (client.isOpen && client.destroy()));
  return client.on('error', ignore);
}

const NODE_REDIS = [
  ['node-redis 5', redis5],
  ['node-redis 6', redis6],
];

/** Each connects once, and gives a function that sends a command. */
const CLIENTS = [
  [
    'ioredis',
    async (port) => {
      const client = ioredis(port, { retryStrategy: null });
      await client.connect();
      return (...command) => client.call(...command);
    },
  ],
  ...NODE_REDIS.map(([name, library]) => [
    name,
    async (port) => {
      const client = nodeRedis(library, port, { socket: { reconnectStrategy: false } });
      await client.connect();
      return (...command) => client.sendCommand(command);
    },
  ]),
];

describe.each(CLIENTS)('through %s', (_name, connect) => {
  const expectReply = async (promise, pattern, transient) =>
    expect((await expectVerdict(promise, transient)).message).toMatch(pattern);

  describe('is transient:', () => {
    it.each(['close', 'reset'])('a %s in a command', async (how) => {
      const send = await connect(await relayUntil(server.port, 'balance', BREAK[how]));
      await expectVerdict(send('GET', 'balance'), true);
    });

    it('a refused connection', async () => {
      await expectVerdict(connect(await closedPort()), true);
    });

    it('too many clients', async () => {
      await configure('maxclients', 1);
      await expectVerdict(connect(server.port), true);
    });

    it('a primary that has become a replica, until it is promoted again', async () => {
      const send = await connect(server.port);
      await becomeReplica();
      await expectReply(send('INCR', 'balance'), /^READONLY/, true);
      const onRetry = () => server.admin.replicaof('NO', 'ONE');
      const policy = waitAndRetry({ handle: handleTransient(), delayMs: 1, onRetry });
      expect(await policy.execute(() => send('INCR', 'balance'))).toBe(1);
    });

    it('a blocking command that a failover interrupts', async () => {
      const send = await connect(server.port);
      const blocked = expectReply(send('BLPOP', 'jobs', '0'), /^UNBLOCKED/, true);
      await eventually(async () => expect(await server.admin.info()).toMatch('blocked_clients:1'));
      await Promise.all([becomeReplica(), blocked]);
    });

    it('a replica that has lost its primary', async () => {
      const send = await connect(server.port);
      await configure('replica-serve-stale-data', 'no');
      await becomeReplica();
      await expectReply(send('GET', 'balance'), /^MASTERDOWN/, true);
    });

    it('too few replicas', async () => {
      const send = await connect(server.port);
      await configure('min-replicas-to-write', 1);
      await expectReply(send('INCR', 'balance'), /^NOREPLICAS/, true);
    });

    it('a server that is running a long script', async () => {
      const [send, other] = [await connect(server.port), await connect(server.port)];
      await configure('lua-time-limit', 1);
      const script = other('EVAL', 'while true do end', '0').catch(ignore);
      try {
        await eventually(() => expectReply(send('GET', 'balance'), /^BUSY/, true));
      } finally {
        await server.admin.script('KILL');
        await script;
      }
    });

    it('a cluster that is down', async () => {
      const node = await startRedis({ cluster: true });
      onTestFinished(() => node.stop());
      await expectReply((await connect(node.port))('GET', 'balance'), /^CLUSTERDOWN/, true);
    });
  });

  describe('is not transient:', () => {
    it.each([
      [/^WRONGTYPE/, ['INCR', 'jobs']],
      [/^BUSYGROUP/, ['XGROUP', 'CREATE', 'jobs', 'workers', '$']],
      [/^NOSCRIPT/, ['EVALSHA', '0'.repeat(40), '0']],
      [/^ERR unknown command/, ['Connection is closed.']],
      [/^WRONGPASS/, ['AUTH', 'nobody', 'wrong']],
    ])('%s', async (pattern, command) => {
      const send = await connect(server.port);
      await send('XGROUP', 'CREATE', 'jobs', 'workers', '$', 'MKSTREAM');
      await expectReply(send(...command), pattern, false);
    });

    it('a server with no memory left', async () => {
      const send = await connect(server.port);
      await configure('maxmemory', 1);
      await expectReply(send('SET', 'balance', '1'), /^OOM/, false);
    });
  });
});

describe('ioredis', () => {
  it.each([
    [{ maxRetriesPerRequest: 0 }, /max retries/],
    [{ enableOfflineQueue: false }, /enableOfflineQueue/],
    [{ commandTimeout: 20, maxRetriesPerRequest: null }, /timed out/],
  ])('with %j, a server that is down is transient', async (options, pattern) => {
    const error = await expectVerdict(ioredis(await closedPort(), options).get('balance'), true);
    expect(error.message).toMatch(pattern);
  });

  it('a stall is transient', async () => {
    const port = await relayUntil(server.port, 'balance', BREAK.stall);
    await expectVerdict(ioredis(port, { commandTimeout: 100 }).get('balance'), true);
  });

  it('a cluster that cannot be reached is transient', async () => {
    const nodes = [{ host: HOST, port: await closedPort() }];
    const cluster = new Cluster(nodes, { clusterRetryStrategy: () => null }).on('error', ignore);
    onTestFinished(() => cluster.disconnect());
    await expectVerdict(cluster.get('balance'), true);
  });

  it('Sentinels that cannot be reached are transient', async () => {
    const sentinels = [{ host: HOST, port: await closedPort() }];
    const client = ioredis(server.port, { sentinels, name: 'main', sentinelRetryStrategy: null });
    await expectVerdict(client.get('balance'), true);
  });

  it('a client that the program closed looks like a lost connection, as the docs say', async () => {
    const client = ioredis(server.port);
    client.disconnect();
    await expectVerdict(client.get('balance'), true);
  });
});

describe.each(NODE_REDIS)('%s', (_name, library) => {
  it.each([{ disableOfflineQueue: true }, { commandOptions: { timeout: 20 } }])(
    'with %j, a server that is down is transient',
    async (options) => {
      const client = nodeRedis(library, await closedPort(), options);
      client.connect().catch(ignore);
      await expectVerdict(client.get('balance'), true);
    },
  );

  it('a stall is transient', async () => {
    const port = await relayUntil(server.port, 'balance', BREAK.stall);
    const client = nodeRedis(library, port, { socket: { socketTimeout: 200 } });
    await expectVerdict(
      client.connect().then(() => client.get('balance')),
      true,
    );
  });

  it('a handshake that times out is transient', async () => {
    const socket = { tls: true, connectTimeout: 20, reconnectStrategy: false };
    await expectVerdict(nodeRedis(library, await listen(ignore), { socket }).connect(), true);
  });

  it('a watched key that changed is transient', async () => {
    const client = await nodeRedis(library, server.port).connect();
    await client.watch('balance');
    await server.admin.incr('balance');
    await expectVerdict(client.multi().incr('balance').exec(), true);
  });

  it('a bad certificate is not transient', async () => {
    const socket = { tls: true, reconnectStrategy: false };
    await expectVerdict(nodeRedis(library, await listenUntrusted(), { socket }).connect(), false);
  });

  it('a client that the program closed is not transient', async () => {
    const client = await nodeRedis(library, server.port).connect();
    const waiting = client.blPop('jobs', 0);
    client.destroy();
    await expectVerdict(waiting, false);
    await expectVerdict(client.get('balance'), false);
  });

  it('an abort is not transient', async () => {
    const client = await nodeRedis(library, server.port).connect();
    await expectVerdict(client.withAbortSignal(AbortSignal.abort()).get('balance'), false);
  });
});
