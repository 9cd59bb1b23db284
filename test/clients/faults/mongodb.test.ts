import { handleTransient, waitAndRetry } from 'lorikeet';
import { MongoClient } from 'mongodb';
import mongoose from 'mongoose';
import { afterAll, beforeAll, beforeEach, describe, expect, it, onTestFinished } from 'vitest';
import { closedUrl, eventually } from '../../http/support.js';
import { BLOCKS, run as runBlock } from '../lines-page.js';
import { startMongoDb } from '../support/databases.js';
import { BREAK, listen, listenUntrusted, relayUntil } from '../support/tcp.js';
import { verdictsOf } from './verdict.js';

const expectVerdict = verdictsOf();
const urlOf = (port) => `mongodb://127.0.0.1:${port}/test?directConnection=true`;
const NO_RETRIES = { retryReads: false, retryWrites: false };
const PAY = [{ _id: 1 }, { $inc: { balance: 1 } }];

let server, admin;
const command = (document) => admin.db('admin').command(document);
const untilPrimary = () =>
  eventually(async () => expect((await command({ hello: 1 })).isWritablePrimary).toBe(true));

beforeAll(async () => {
  server = await startMongoDb();
  admin = await MongoClient.connect(urlOf(server.port));
  const members = [{ _id: 0, host: `127.0.0.1:${server.port}` }];
  await command({ replSetInitiate: { _id: 'test', members } });
}, 120_000);
afterAll(async () => {
  await admin?.close();
  await server?.stop();
});

const stored = () => admin.db().collection('accounts');
beforeEach(async () => {
  await untilPrimary();
  await command({ killAllSessions: [] });
  await stored().deleteMany();
  await stored().insertOne({ _id: 1, balance: 0 });
});

function open({ port = server.port, url = urlOf(port), ...options } = {}) {
  const client = new MongoClient(url, { ...NO_RETRIES, ...options });
  onTestFinished(() => client.close());
  return { client, accounts: client.db().collection('accounts') };
}

/** Pays in a transaction that is left open, so that other writes to the account wait. */
async function beginPayment({ client, accounts } = open()) {
  const session = client.startSession();
  session.startTransaction();
  await accounts.updateOne(...PAY, { session });
  return session;
}

/** The id of the update that is waiting, once there is one. */
const waiter = () =>
  eventually(async () => {
    const { inprog } = await command({ currentOp: 1, op: 'update', ns: 'test.accounts' });
    expect(inprog).toHaveLength(1);
    return inprog[0].opid;
  });

const OPERATIONS = [
  ['a read', (accounts) => accounts.findOne({ _id: 1 })],
  ['a write', (accounts) => accounts.updateOne(...PAY)],
  ['a bulk write', (accounts) => accounts.insertMany([{ _id: 2 }, { _id: 3 }])],
];

describe.each(OPERATIONS)('%s', (_name, run) => {
  it.each([
    ['close', {}],
    ['reset', {}],
    ['stall', { socketTimeoutMS: 200 }],
  ])('is transient after a %s, given %j', async (how, options) => {
    const port = await relayUntil(server.port, 'accounts', BREAK[how]);
    await expectVerdict(run(open({ port, ...options }).accounts), true);
  });
});

it("the manual's example repeats a read whose connection closed", async () => {
  const port = await relayUntil(server.port, 'accounts', BREAK.close);
  const unused = [open({ port }).accounts, open().accounts];
  const users = { findOne: (filter) => unused.shift().findOne(filter) };
  await runBlock(BLOCKS['MongoDB, Kafka, Redis and SQLite'], { users, id: 1 });
  expect(unused).toEqual([]);
});

describe('when connecting', () => {
  const SOON = { serverSelectionTimeoutMS: 200 };
  const CLIENTS = [
    ['the driver', (port, options) => open({ port, ...options }).client.connect()],
    ['Mongoose', (port, options) => mongoose.createConnection(urlOf(port), options).asPromise()],
  ];

  describe.each(CLIENTS)('through %s', (_name, connect) => {
    it.each(Object.keys(BREAK))('a %s is transient', async (how) => {
      const port = await listen((socket) => socket.once('data', () => BREAK[how](socket)));
      await expectVerdict(connect(port, SOON), true);
    });

    it('a refusal is transient', async () => {
      await expectVerdict(connect(new URL(await closedUrl()).port, SOON), true);
    });

    it('a bad certificate is not transient', async () => {
      const port = await listenUntrusted();
      // On a busy machine, the driver may give up before it has seen the certificate.
      await eventually(() => expectVerdict(connect(port, { ...SOON, tls: true }), false));
    });

    it('a wrong password is not transient', async () => {
      const auth = { username: 'nobody', password: 'wrong' };
      await expectVerdict(connect(server.port, { auth }), false);
    });
  });

  it('an operation that Mongoose held back for too long is transient', async () => {
    const schema = new mongoose.Schema({}, { bufferTimeoutMS: 10, autoCreate: false });
    const Account = mongoose.createConnection().model('Account', schema);
    await expectVerdict(Account.findOne().exec(), true);
  });
});

describe('when the primary steps down', () => {
  async function stepDown() {
    await command({ replSetStepDown: 60, force: true });
    onTestFinished(standAgain);
  }
  async function standAgain() {
    if ((await command({ hello: 1 })).isWritablePrimary) return;
    await command({ replSetFreeze: 0 });
    await untilPrimary();
  }

  it('a write that was running is transient', async () => {
    await beginPayment();
    const write = expectVerdict(open().accounts.updateOne(...PAY), true);
    await waiter();
    await stepDown();
    expect((await write).codeName).toBe('InterruptedDueToReplStateChange');
  });

  it.each(OPERATIONS.slice(1))('%s that comes later is transient', async (_name, run) => {
    await stepDown();
    expect((await expectVerdict(run(open().accounts), true)).code).toBe(10107);
  });

  it('finding no primary is transient', async () => {
    await stepDown();
    const url = `mongodb://127.0.0.1:${server.port}/test?replicaSet=test`;
    const { accounts } = open({ url, serverSelectionTimeoutMS: 200 });
    await expectVerdict(accounts.findOne(), true);
  });

  it('a transaction is repeated until there is a primary again, and applied once', async () => {
    // The driver would otherwise take ten seconds to notice the new primary.
    const connection = open({ heartbeatFrequencyMS: 500 });
    const policy = waitAndRetry({
      handle: handleTransient(),
      delayMs: 1,
      onRetry: standAgain,
    });
    const attempts = await policy.execute(async ({ attempt }) => {
      const session = await beginPayment(connection);
      if (attempt === 1) await stepDown();
      await session.commitTransaction();
      return attempt;
    });
    expect(attempts).toBeGreaterThan(1);
    expect(await stored().findOne()).toEqual({ _id: 1, balance: 1 });
  });
});

it('a write conflict between transactions is transient', async () => {
  await beginPayment();
  expect((await expectVerdict(beginPayment(), true)).codeName).toBe('WriteConflict');
});

it('an operation that outlasts maxTimeMS is transient', async () => {
  await beginPayment();
  await expectVerdict(open().accounts.updateOne(...PAY, { maxTimeMS: 20 }), true);
});

it('a full pool is transient', async () => {
  const session = await beginPayment();
  const { accounts } = open({ maxPoolSize: 1, waitQueueTimeoutMS: 200 });
  const blocked = eventually(() => accounts.updateOne(...PAY));
  await waiter();
  expect((await expectVerdict(accounts.findOne(), true)).name).toBe('MongoWaitQueueTimeoutError');
  await session.abortTransaction();
  await blocked;
});

it("a connection lost with the commit's answer on its way is transient, as the docs warn", async () => {
  // The driver sends the commit again by itself, so two answers are lost.
  const inner = await relayUntil(server.port, 'commitTransaction', BREAK.close);
  const port = await relayUntil(inner, 'majority', BREAK.close);
  const session = await beginPayment(open({ port }));
  const error = await expectVerdict(session.commitTransaction(), true);
  expect(error.errorLabels).toContain('UnknownTransactionCommitResult');
  expect(await stored().findOne()).toEqual({ _id: 1, balance: 1 });
});

describe('is not transient:', () => {
  it.each([
    ['a duplicate key', (accounts) => accounts.insertOne({ _id: 1 })],
    ['a duplicate key in a bulk write', (accounts) => accounts.insertMany([{ _id: 1 }])],
    ['an unknown operator', (accounts) => accounts.findOne({ $nothing: 1 })],
    ['an update that is none', (accounts) => accounts.updateOne({}, { balance: 1 })],
    [
      'a write concern that cannot be met',
      (accounts) => accounts.updateOne(...PAY, { writeConcern: { w: 5 } }),
    ],
  ])('%s', (_name, run) => expectVerdict(run(open().accounts), false));

  it('a duplicate key in a transaction', async () => {
    const connection = open();
    const session = await beginPayment(connection);
    await expectVerdict(connection.accounts.insertOne({ _id: 1 }, { session }), false);
  });

  it('an operation that was killed', async () => {
    await beginPayment();
    const write = expectVerdict(open().accounts.updateOne(...PAY), false);
    await command({ killOp: 1, op: await waiter() });
    await write;
  });

  it('a client that the program closed', async () => {
    const { client, accounts } = open();
    await client.connect();
    await client.close();
    await expectVerdict(accounts.findOne(), false);
  });

  it("a document that fails Mongoose's validation", async () => {
    const schema = new mongoose.Schema({ balance: Number }, { autoCreate: false });
    const Account = mongoose.createConnection().model('Account', schema);
    await expectVerdict(new Account({ balance: 'much' }).validate(), false);
  });
});
