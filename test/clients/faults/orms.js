// Each ORM opens a pool of one connection to Postgres, as:
//   raw(text)          runs SQL as it is
//   pay(id)            updates an account through the ORM's own query builder or model
//   insert(id)         adds an account in the same way
//   transaction(work)  calls `work({ raw, pay, insert })` in a serializable transaction
//   close()
// `waitMs` limits the wait for the pool's connection.
import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { PrismaPg } from '@prisma/adapter-pg';
import { eq, sql } from 'drizzle-orm';
import { drizzle } from 'drizzle-orm/node-postgres';
import { integer, pgTable } from 'drizzle-orm/pg-core';
import knex from 'knex';
import pg from 'pg';
import { DataTypes, Sequelize } from 'sequelize';
import { DataSource, EntitySchema } from 'typeorm';

const ignore = () => {};
const pathOf = (relative) => fileURLToPath(new URL(relative, import.meta.url));

/** Writes the client of prisma/schema.prisma, with no use of the network. */
export function generatePrismaClient() {
  const cli = pathOf('../node_modules/prisma/build/index.js');
  const env = {
    ...process.env,
    CHECKPOINT_DISABLE: '1',
    // Only migrations run this engine, but the CLI downloads it unless it is given some file.
    PRISMA_SCHEMA_ENGINE_BINARY: process.execPath,
  };
  const args = [cli, 'generate', '--no-hints'];
  return promisify(execFile)(process.execPath, args, { cwd: pathOf('.'), env });
}

const poolOptions = (waitMs) => ({ max: 1, connectionTimeoutMillis: waitMs });

export const ORMS = {
  async Prisma({ waitMs, transactionMs = 20_000, ...connection }) {
    const { PrismaClient } = await import(pathOf('../node_modules/.cache/prisma-client/client.ts'));
    const prisma = new PrismaClient({ adapter: new PrismaPg({ ...connection, max: 1 }) });
    const on = (db) => ({
      raw: async (text) => db.$executeRawUnsafe(text),
      pay: async (id) => db.accounts.update({ where: { id }, data: { balance: { increment: 1 } } }),
      insert: async (id) => db.accounts.create({ data: { id, balance: 0 } }),
    });
    const options = { isolationLevel: 'Serializable', maxWait: waitMs, timeout: transactionMs };
    return {
      ...on(prisma),
      transaction: (work) => prisma.$transaction((tx) => work(on(tx)), options),
      close: () => prisma.$disconnect(),
    };
  },

  Drizzle({ waitMs, ...connection }) {
    const accounts = pgTable('accounts', { balance: integer(), id: integer().primaryKey() });
    const pool = new pg.Pool({ ...connection, ...poolOptions(waitMs) });
    pool.on('error', ignore).on('connect', (client) => client.on('error', ignore));
    const orm = drizzle(pool);
    const balance = sql`${accounts.balance} + 1`;
    const on = (db) => ({
      raw: async (text) => db.execute(sql.raw(text)),
      pay: async (id) => db.update(accounts).set({ balance }).where(eq(accounts.id, id)),
      insert: async (id) => db.insert(accounts).values({ balance: 0, id }),
    });
    const options = { isolationLevel: 'serializable' };
    return {
      ...on(orm),
      transaction: (work) => orm.transaction((tx) => work(on(tx)), options),
      close: () => pool.end(),
    };
  },

  Knex({ waitMs, ...connection }) {
    const orm = knex({
      client: 'pg',
      connection,
      pool: { min: 0, max: 1 },
      acquireConnectionTimeout: waitMs,
      log: { warn: ignore, error: ignore },
    });
    const on = (db) => ({
      raw: async (text) => db.raw(text),
      pay: async (id) => db('accounts').where({ id }).increment('balance'),
      insert: async (id) => db('accounts').insert({ id, balance: 0 }),
    });
    const options = { isolationLevel: 'serializable' };
    return {
      ...on(orm),
      transaction: (work) => orm.transaction((tx) => work(on(tx)), options),
      close: () => orm.destroy(),
    };
  },

  Sequelize({ waitMs, user, ...connection }) {
    const orm = new Sequelize({
      ...connection,
      username: user,
      dialect: 'postgres',
      logging: false,
      pool: { max: 1, acquire: waitMs },
    });
    const accounts = orm.define('accounts', { balance: DataTypes.INTEGER }, { timestamps: false });
    const on = (transaction) => ({
      raw: (text) => orm.query(text, { transaction }),
      pay: (id) => accounts.increment('balance', { where: { id }, transaction }),
      insert: (id) => accounts.create({ id, balance: 0 }, { transaction }),
    });
    const options = { isolationLevel: 'SERIALIZABLE' };
    return {
      ...on(),
      transaction: (work) => orm.transaction(options, (tx) => work(on(tx))),
      close: () => orm.close(),
    };
  },

  async TypeORM({ waitMs, user, ...connection }) {
    const columns = { id: { type: 'int', primary: true }, balance: { type: 'int' } };
    const accounts = new EntitySchema({ name: 'accounts', columns });
    const orm = await new DataSource({
      ...connection,
      username: user,
      type: 'postgres',
      driver: pg,
      entities: [accounts],
      extra: poolOptions(waitMs),
    }).initialize();
    const on = (db) => ({
      raw: (text) => db.query(text),
      pay: (id) => db.increment(accounts, { id }, 'balance', 1),
      insert: (id) => db.insert(accounts, { id, balance: 0 }),
    });
    return {
      ...on(orm.manager),
      transaction: (work) => orm.transaction('SERIALIZABLE', (tx) => work(on(tx))),
      close: () => orm.destroy(),
    };
  },
};
