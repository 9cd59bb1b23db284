import { connect as connectSocket } from 'node:net';
import { handleTransientSql, waitAndRetry } from 'lorikeet';
import { afterAll, beforeAll, beforeEach, describe, expect, it, onTestFinished } from 'vitest';
import { closedUrl, eventually } from '../../http/support.js';
import { startMariaDb, startPostgres } from '../support/databases.js';
import { listen } from '../support/tcp.js';
import { DRIVERS } from './sql-drivers.js';
import { verdictsOf } from './verdict.js';

const POSTGRES = {
  start: () => startPostgres({ max_connections: 12, deadlock_timeout: '50ms' }),
  snapshot: ['begin isolation level repeatable read'],
  shortLockWait: "set lock_timeout = '20ms'",
  shortStatement: "set statement_timeout = '20ms'",
  ownId: 'select pg_backend_pid() as id',
  isWaiting: (id) => `select 1 from pg_locks where pid = ${id} and not granted`,
  kill: (id) => `select pg_terminate_backend(${id})`,
  cancel: (id) => `select pg_cancel_backend(${id})`,
  insertOnce: 'insert into accounts values (3, 0) on conflict do nothing',
};
const MARIADB = {
  start: () => startMariaDb({ max_connections: 12 }),
  snapshot: ['set innodb_snapshot_isolation = on', 'begin'],
  shortLockWait: 'set innodb_lock_wait_timeout = 0',
  shortStatement: 'set max_statement_time = 0.02',
  ownId: 'select connection_id() as id',
  isWaiting: (id) =>
    `select 1 from information_schema.processlist where id = ${id} and state = 'Updating'`,
  kill: (id) => `kill ${id}`,
  cancel: (id) => `kill query ${id}`,
  insertOnce: 'insert into accounts values (3, 0) on duplicate key update id = id',
};

const expectVerdict = verdictsOf(handleTransientSql);
const pay = (id) => `update accounts set balance = balance + 1 where id = ${id}`;

describe.each([
  ['pg', POSTGRES],
  ['postgres', POSTGRES],
  ['mysql2', MARIADB],
])('through %s', (driver, dialect) => {
  let server;
  beforeAll(async () => void (server = await dialect.start()), 120_000);
  afterAll(() => server?.stop());

  async function open(overrides) {
    const connection = await DRIVERS[driver]({ ...server.connection, ...overrides });
    onTestFinished(() => connection.close());
    return connection;
  }

  async function run(connection, ...statements) {
    for (const statement of statements) await connection.query(statement);
  }

  let a, b;
  beforeEach(async () => {
    // The server frees the last test's connections in its own time.
    [a, b] = [await eventually(() => open()), await eventually(() => open())];
    await run(
      a,
      'drop table if exists accounts',
      'create table accounts (id int primary key, balance int not null)',
      'insert into accounts values (1, 0), (2, 0)',
    );
  });

  /** Leaves a query of `b` waiting for a lock that `a` holds. */
  async function blockB() {
    const [{ id }] = await b.query(dialect.ownId);
    await run(a, 'begin', pay(1));
    const blocked = b.query(pay(1));
    blocked.catch(() => {});
    await eventually(async () => expect(await a.query(dialect.isWaiting(id))).toHaveLength(1));
    return { id, blocked };
  }

  describe('is transient:', () => {
    it('a deadlock, whose loser succeeds when its transaction is repeated', async () => {
      await run(a, 'begin', pay(1));
      await run(b, 'begin', pay(2));
      const errors = [];
      const onRetry = ({ outcome }) => errors.push(outcome.error.message);
      const policy = waitAndRetry({ handle: handleTransientSql(), delayMs: 1, onRetry });
      const finish = (connection, id) =>
        policy.execute(({ attempt }) =>
          attempt === 1
            ? run(connection, pay(id), 'commit')
            : run(connection, 'rollback', 'begin', pay(1), pay(2), 'commit'),
        );
      await Promise.all([finish(a, 2), finish(b, 1)]);
      expect(errors[0]).toMatch(/deadlock/i);
      expect(await a.query('select balance from accounts')).toEqual(Array(2).fill({ balance: 2 }));
    });

    it('a serialization failure', async () => {
      await run(a, ...dialect.snapshot, 'select * from accounts');
      await b.query(pay(1));
      await expectVerdict(a.query(pay(1)), true);
    });

    it.each([
      ['a lock that was not granted in time', 'shortLockWait'],
      ['a statement timeout', 'shortStatement'],
    ])('%s', async (_name, setting) => {
      await run(a, 'begin', pay(1));
      await expectVerdict(run(b, dialect[setting], pay(1)), true);
    });

    it('a connection that is killed in a query', async () => {
      const { id, blocked } = await blockB();
      await a.query(dialect.kill(id));
      await expectVerdict(blocked, true);
    });

    it('a connection that was killed between the statements of a transaction', async () => {
      const [{ id }] = await b.query(dialect.ownId);
      await b.query('begin');
      await a.query(dialect.kill(id));
      await expectVerdict(run(b, ...Array(1_000).fill('select 1')), true);
    });

    it('too many connections', async () => {
      const exhaust = async () => {
        // postgres tries again by itself for as long as it may take to connect.
        for (let i = 0; i < 20; i++) await open({ connectTimeoutMs: 3_000 });
      };
      expect((await expectVerdict(exhaust(), true)).message).toMatch(/too many/i);
    });

    it('a refused connection', async () => {
      await expectVerdict(open({ port: +new URL(await closedUrl()).port }), true);
    });

    it('a server that never greets', async () => {
      const port = await listen((socket) => socket.resume());
      await expectVerdict(open({ port, connectTimeoutMs: 50 }), true);
    });

    it.each(['shutDown', 'kill'])('a server that ends by %s', async (end) => {
      await run(b, 'begin');
      await server[end]();
      try {
        await expectVerdict(b.query(pay(1)), true);
      } finally {
        await server.restart();
      }
    });
  });

  describe('is not transient:', () => {
    it.each([
      ['a duplicate key', 'insert into accounts values (1, 0)'],
      ['a missing value', 'insert into accounts values (3, null)'],
      ['a syntax error', 'selec 1'],
      ['an unknown table', 'select * from nothing_here'],
      ['data that sounds like a fault', "insert into accounts values ('statement timeout', 0)"],
    ])('%s', (_name, statement) => expectVerdict(a.query(statement), false));

    it('an unknown database', () => expectVerdict(open({ database: 'nothing_here' }), false));

    it('a query that was cancelled', async () => {
      const { id, blocked } = await blockB();
      await a.query(dialect.cancel(id));
      await expectVerdict(blocked, false);
    });
  });

  describe("when the connection is lost with the commit's answer on its way", () => {
    /** Runs the statement in a transaction, under a retry, through a relay that loses one answer. */
    async function commitThroughLoss(statement) {
      let lost = false;
      const port = await listen((client) => {
        const upstream = connectSocket(server.port, '127.0.0.1').on('error', () => {});
        let committing = false;
        client.on('data', (bytes) => (committing ||= bytes.includes('commit'))).pipe(upstream);
        upstream.on('data', (bytes) => {
          // A driver may first have the statement described. Postgres names what it has done.
          const isDone = committing && (dialect === MARIADB || bytes.includes('COMMIT'));
          if (lost || !isDone) return client.write(bytes);
          lost = true;
          client.destroy();
          upstream.destroy();
        });
      });
      const policy = waitAndRetry({ handle: handleTransientSql(), delayMs: 1 });
      return policy.execute(async ({ attempt }) => {
        await run(await open({ port }), 'begin', statement, 'commit');
        return attempt;
      });
    }

    it('a plain update is applied twice', async () => {
      expect(await commitThroughLoss(pay(1))).toBe(2);
      expect(await a.query('select balance from accounts where id = 1')).toEqual([{ balance: 2 }]);
    });

    it('an insert under a key of its own is applied once', async () => {
      expect(await commitThroughLoss(dialect.insertOnce)).toBe(2);
      expect(await a.query('select id from accounts where id > 2')).toEqual([{ id: 3 }]);
    });
  });
});
