import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { DatabaseSync } from 'node:sqlite';
import { createClient } from '@libsql/client';
import Database from 'better-sqlite3';
import { handleTransient, waitAndRetry } from 'lorikeet';
import { beforeEach, describe, expect, it, onTestFinished } from 'vitest';
import { verdictsOf } from './verdict.js';

const expectVerdict = verdictsOf();
const PAY = 'update accounts set balance = balance + 1';

let file;
beforeEach(() => {
  const folder = mkdtempSync(join(tmpdir(), 'lorikeet-sqlite-'));
  file = join(folder, 'test.db');
  const db = new DatabaseSync(file);
  db.exec(`pragma journal_mode = wal;
    create table accounts (id int primary key, balance int not null);
    insert into accounts values (1, 0)`);
  db.close();
  return () => rmSync(folder, { recursive: true });
});

function closedLater(db) {
  onTestFinished(() => void db.close());
  return db;
}

const SYNCHRONOUS = {
  'node:sqlite': () => closedLater(new DatabaseSync(file)),
  'better-sqlite3': () => closedLater(new Database(file, { timeout: 0 })),
};

describe.each([...Object.keys(SYNCHRONOUS), 'libSQL'])('through %s', (name) => {
  /** Opens a connection, and gives a function that runs SQL on it. */
  function open() {
    const db = SYNCHRONOUS[name]?.() ?? closedLater(createClient({ url: `file:${file}` }));
    return async (text) => (db.exec ? db.exec(text) : db.executeMultiple(text));
  }

  it.each([
    ['a duplicate key', 'insert into accounts values (1, 0)'],
    ['a syntax error', 'selec 1'],
    ['a name that sounds like a fault', 'select * from "database is locked"'],
    ['a database that is read-only', `pragma query_only = on; ${PAY}`],
  ])('%s is not transient', (_name, text) => expectVerdict(open()(text), false));
});

describe.each(Object.entries(SYNCHRONOUS))('through %s', (_name, open) => {
  const run = async (db, text) => db.exec(text);

  it('a busy database is retried until its writer has finished', async () => {
    const [writer, db] = [open(), open()];
    writer.exec(`begin; ${PAY}`);
    const onRetry = () => void writer.exec('commit');
    await waitAndRetry({ handle: handleTransient(), delayMs: 1, onRetry }).execute(() =>
      db.exec(PAY),
    );
    expect(db.prepare('select balance from accounts').get().balance).toBe(2);
  });

  it('a snapshot that another writer has outdated is transient', async () => {
    const db = open();
    db.exec('begin; select * from accounts');
    open().exec(PAY);
    const error = await expectVerdict(run(db, PAY), true);
    expect([517, 'SQLITE_BUSY_SNAPSHOT']).toContain(error.errcode ?? error.code);
  });

  it('a locked table is transient', async () => {
    const db = open();
    db.exec('begin; select * from accounts');
    const error = await expectVerdict(run(db, 'pragma wal_checkpoint'), true);
    expect(error.message).toBe('database table is locked');
  });
});

it('through libSQL, a busy database is transient', async () => {
  const [writer, db] = [1, 2].map(() => closedLater(createClient({ url: `file:${file}` })));
  closedLater(await writer.transaction('write'));
  await expectVerdict(db.execute(PAY), true);
});
