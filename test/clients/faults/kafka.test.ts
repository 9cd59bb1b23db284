import { Kafka, logLevel, Partitioners } from 'kafkajs';
import { handleTransient, waitAndRetry } from 'lorikeet';
import { describe, expect, it, onTestFinished } from 'vitest';
import { closedUrl } from '../../http/support.js';
import { BREAK, listen, listenUntrusted } from '../support/tcp.js';
import { produceResponse, startBroker } from './kafka-broker.js';
import { verdictsOf } from './verdict.js';

const expectVerdict = verdictsOf();
const PATIENT = { connectionTimeout: 20_000, requestTimeout: 20_000 };

function kafkaAt(port, { retries = 0, ...options } = {}) {
  const retry = { retries, initialRetryTime: 1, maxRetryTime: 5 };
  const brokers = [`127.0.0.1:${port}`];
  return new Kafka({ brokers, retry, logLevel: logLevel.NOTHING, ...PATIENT, ...options });
}

function closedLater(client) {
  onTestFinished(() => client.disconnect());
  return client;
}

const producerOf = (kafka) =>
  closedLater(kafka.producer({ createPartitioner: Partitioners.DefaultPartitioner }));

const ORDER = { topic: 'orders', messages: [{ value: 'a' }] };
const failingAtOnce = (how) => listen((socket) => socket.on('data', () => BREAK[how](socket)));

describe.each([0, 1])('with %i retries of its own', (retries) => {
  describe.each([
    ['a producer', producerOf],
    ['a consumer', (kafka) => closedLater(kafka.consumer({ groupId: 'test' }))],
    ['an admin client', (kafka) => closedLater(kafka.admin())],
  ])('when %s connects', (_name, clientOf) => {
    const connect = (port, options) => clientOf(kafkaAt(port, { retries, ...options })).connect();

    it.each(['close', 'reset'])('a %s is transient', async (how) => {
      await expectVerdict(connect(await failingAtOnce(how)), true);
    });

    it('a handshake that times out is transient', async () => {
      const port = await failingAtOnce('stall');
      await expectVerdict(connect(port, { ssl: true, connectionTimeout: 30 }), true);
    });

    it('a refused connection is transient', async () => {
      await expectVerdict(connect(new URL(await closedUrl()).port), true);
    });

    it('a bad certificate is not transient', async () => {
      const error = await expectVerdict(connect(await listenUntrusted(), { ssl: true }), false);
      expect(error.message).toMatch(/certificate/);
    });
  });

  describe('when a producer sends', () => {
    async function send(onProduce, options) {
      const producer = producerOf(kafkaAt(await startBroker(onProduce), { retries, ...options }));
      await producer.connect();
      return producer.send(ORDER);
    }

    it.each(['close', 'reset'])('a %s is transient', (how) =>
      expectVerdict(send(BREAK[how]), true),
    );

    it('a request that times out is transient', async () => {
      const error = await expectVerdict(send(BREAK.stall, { requestTimeout: 200 }), true);
      expect(error.message).toMatch(/timed out/);
    });

    it.each([
      ['NOT_LEADER_FOR_PARTITION', 6, true],
      ['REQUEST_TIMED_OUT', 7, true],
      ['NOT_ENOUGH_REPLICAS', 19, true],
      ['MESSAGE_TOO_LARGE', 10, false],
      ['TOPIC_AUTHORIZATION_FAILED', 29, false],
    ])("the broker's %s (%i): transient is %s", async (type, code, transient) => {
      const refuse = (_socket, respond) => respond(produceResponse(code));
      const error = await expectVerdict(send(refuse), transient);
      expect((error.cause ?? error).type).toBe(type);
    });
  });
});

it('a message is sent again until the broker takes it', async () => {
  const codes = [6, 19, 0];
  const port = await startBroker((_socket, respond) => respond(produceResponse(codes.shift())));
  const producer = producerOf(kafkaAt(port));
  await producer.connect();
  const policy = waitAndRetry({ handle: handleTransient(), delayMs: 1 });
  expect(await policy.execute(() => producer.send(ORDER))).toMatchObject([{ errorCode: 0 }]);
  expect(codes).toEqual([]);
});

it.each([
  ['a producer that was never connected', ORDER],
  ['a message with no topic', { ...ORDER, topic: undefined }],
])('%s is not transient', async (_name, record) => {
  const producer = producerOf(kafkaAt(await startBroker(BREAK.stall)));
  await expectVerdict(producer.send(record), false);
});
