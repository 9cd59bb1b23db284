import { setTimeout as sleep } from 'node:timers/promises';
import { handleTransient, handleTransientSql, waitAndRetry } from 'lorikeet';
import { afterAll, beforeAll, beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest';
import { closedUrl, eventually } from '../../http/support.js';
import { startPostgres } from '../support/databases.js';
import { BREAK, relayUntil } from '../support/tcp.js';
import { generatePrismaClient, ORMS } from './orms.js';
import { DRIVERS } from './sql-drivers.js';
import { verdictsOf } from './verdict.js';

const expectVerdict = verdictsOf(handleTransientSql);
const payment = (id) => `update accounts set balance = balance + 1 where id = ${id}`;
const WAYS_TO_PAY = [
  ['a model', (db, id) => db.pay(id)],
  ['a raw query', (db, id) => db.raw(payment(id))],
];

let server;
beforeAll(async () => {
  // The `other` connection looks for deadlocks late, so the ORM's is the one that loses them.
  server = await startPostgres({ deadlock_timeout: '20s' });
  await generatePrismaClient();
}, 120_000);
afterAll(() => server?.stop());

async function connect() {
  const connection = await DRIVERS.pg(server.connection);
  onTestFinished(() => connection.close());
  return connection;
}

/** A connection that does not go through the ORM. */
let other;
beforeEach(async () => {
  // Sequelize warns of each commit or rollback that fails.
  vi.spyOn(console, 'warn').mockImplementation(() => {});
  other = await connect();
  await other.query(`
    drop table if exists accounts;
    create table accounts (id int primary key, balance int not null);
    insert into accounts values (1, 0), (2, 0)`);
});

async function openOrm(name, overrides) {
  const orm = await ORMS[name]({ ...server.connection, waitMs: 20_000, ...overrides });
  onTestFinished(() => orm.close());
  return orm;
}

const balances = async () =>
  (await other.query('select balance from accounts order by id')).map((row) => row.balance);

/** The process id of the connection that waits for a lock, once there is one. */
const waiter = (connection = other) =>
  eventually(async () => {
    const rows = await connection.query('select pid from pg_locks where not granted');
    expect(rows).toHaveLength(1);
    return rows[0].pid;
  });

/** Each of two transactions reads the row that the other writes, which only a commit finds out. */
async function skewWrites(tx) {
  await tx.raw('select * from accounts');
  await other.query('begin isolation level serializable; select * from accounts');
  await tx.pay(1);
  await other.query(`${payment(2)}; commit`);
}

describe.each(Object.keys(ORMS))('through %s', (name) => {
  const open = (overrides) => openOrm(name, overrides);

  describe.each(WAYS_TO_PAY)('in %s', (_way, pay) => {
    it('a serialization failure is transient', async () => {
      const orm = await open();
      const conflict = async (tx) => {
        await tx.raw('select * from accounts');
        await other.query(payment(1));
        await pay(tx, 1);
      };
      await expectVerdict(orm.transaction(conflict), true);
    });

    it('a deadlock is transient', async () => {
      const [orm, observer] = [await open(), await connect()];
      let blocked;
      const deadlock = async (tx) => {
        await tx.raw("set local deadlock_timeout = '10ms'");
        await pay(tx, 1);
        blocked = other.query(`begin; ${payment(2)}; ${payment(1)}; commit`);
        await waiter(observer);
        await pay(tx, 2);
      };
      await expectVerdict(orm.transaction(deadlock), true);
      await blocked;
      expect(await balances()).toEqual([1, 1]);
    });

    it.each(['lock_timeout', 'statement_timeout'])('a %s is transient', async (setting) => {
      const orm = await open();
      await other.query(`begin; ${payment(1)}`);
      const wait = async (tx) => {
        await tx.raw(`set local ${setting} = '50ms'`);
        await pay(tx, 1);
      };
      await expectVerdict(orm.transaction(wait), true);
    });

    describe.each([
      ['alone', (orm) => pay(orm, 1)],
      ['in a transaction', (orm) => orm.transaction((tx) => pay(tx, 1))],
    ])('%s', (_where, run) => {
      it.each([
        ['a connection that the server ends is transient', 'pg_terminate_backend', true],
        ['a query that was cancelled is not', 'pg_cancel_backend', false],
      ])('%s', async (_name, stop, transient) => {
        const orm = await open();
        await other.query(`begin; ${payment(1)}`);
        const stopWaiter = async () => other.query(`select ${stop}(${await waiter()})`);
        await Promise.all([expectVerdict(run(orm), transient), stopWaiter()]);
      });

      it.each(['close', 'reset'])('a connection that ends by a %s is transient', async (how) => {
        const port = await relayUntil(server.port, 'balance', BREAK[how]);
        await expectVerdict(run(await open({ port })), true);
      });
    });

    it('a refused connection is transient', async () => {
      const port = +new URL(await closedUrl()).port;
      await expectVerdict(
        open({ port }).then((orm) => pay(orm, 1)),
        true,
      );
    });

    it('an unknown database is not transient', async () => {
      await expectVerdict(
        open({ database: 'nothing_here' }).then((orm) => pay(orm, 1)),
        false,
      );
    });
  });

  it('a serialization failure at the commit is retried, and the write applied once', async () => {
    const orm = await open();
    let reachedCommit = 0;
    const policy = waitAndRetry({ handle: handleTransientSql(), delayMs: 1 });
    await policy.execute(({ attempt }) =>
      orm.transaction(async (tx) => {
        await (attempt === 1 ? skewWrites(tx) : tx.pay(1));
        reachedCommit++;
      }),
    );
    expect(reachedCommit).toBe(2);
    expect(await balances()).toEqual([1, 1]);
  });

  it('a full pool is transient', async () => {
    // On a busy machine, even the first connection may take longer than so short a wait.
    const orm = await eventually(() => open({ waitMs: 200 }));
    const second = () => orm.transaction((tx) => tx.pay(1));
    const error = await eventually(() => orm.transaction(() => second().catch((error) => error)));
    await expectVerdict(Promise.reject(error), true);
  });

  // TypeORM then throws just what it does for a transaction that is used after its end.
  const showsLoss = name !== 'TypeORM';
  it(`a connection that ended between two statements is ${showsLoss ? '' : 'not '}seen`, async () => {
    const orm = await open();
    const interrupted = async (tx) => {
      await tx.pay(1);
      await other.query(`select pg_terminate_backend(pid, 20000) from pg_stat_activity
        where state = 'idle in transaction'`);
      // The client has heard of it by the time that another query has come back.
      await other.query('select 1');
      await tx.pay(2);
    };
    await expectVerdict(orm.transaction(interrupted), showsLoss);
  });

  it("a connection lost with the commit's answer on its way is retried, as the docs warn", async () => {
    const commit = name === 'Drizzle' ? 'commit' : 'COMMIT';
    const orm = await open({ port: await relayUntil(server.port, commit, BREAK.close) });
    const policy = waitAndRetry({ handle: handleTransient(), delayMs: 1 });
    await policy.execute(() => orm.transaction((tx) => tx.pay(1)));
    expect(await balances()).toEqual([2, 0]);
  });

  it.each([
    ['a duplicate key in a model', (db) => db.insert(1)],
    ['a duplicate key in a raw query', (db) => db.raw('insert into accounts values (1, 0)')],
    ['a missing value', (db) => db.raw('insert into accounts values (3, null)')],
    ['a syntax error', (db) => db.raw('selec 1')],
    ['an unknown table', (db) => db.raw('select * from nothing_here')],
    [
      'data that sounds like a fault',
      (db) => db.raw("select 'x - Connection terminated unexpectedly'::int"),
    ],
  ])('%s is not transient', async (_name, run) => {
    const orm = await open();
    await expectVerdict(run(orm), false);
    await expectVerdict(orm.transaction(run), false);
  });

  it('a bad parameter that sounds like a fault is not transient', async () => {
    const orm = await open();
    await expectVerdict(orm.insert('1 - Connection terminated unexpectedly'), false);
  });

  it('a duplicate key that is found at the commit is not transient', async () => {
    await other.query(`delete from accounts where id = 2;
      alter table accounts add unique (balance) deferrable initially deferred`);
    const orm = await open();
    await expectVerdict(
      orm.transaction((tx) => tx.insert(3)),
      false,
    );
  });

  it('a transaction that is used after its end is not transient', async () => {
    const orm = await open();
    let ended;
    await orm.transaction(async (tx) => void (ended = tx));
    await expectVerdict(ended.insert(1), false);
  });
});

it("a transaction that outlasts Prisma's timeout is transient, and was rolled back", async () => {
  const orm = await openOrm('Prisma', { transactionMs: 50 });
  const slow = async (tx) => {
    await tx.pay(1);
    await sleep(100);
  };
  expect(await expectVerdict(orm.transaction(slow), true)).toMatchObject({ code: 'P2028' });
  expect(await balances()).toEqual([0, 0]);
});
