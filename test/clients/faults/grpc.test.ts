import { promisify } from 'node:util';
import grpc from '@grpc/grpc-js';
import { handleTransient, handleTransientGrpc, handleTransientHttp, waitAndRetry } from 'lorikeet';
import { expect, it, onTestFinished } from 'vitest';
import { closedUrl } from '../../http/support.js';
import { BACKOFF_MS, decisionOn, outcomeOf } from '../../support/verdicts.js';
import { verdictsOf } from './verdict.js';

const { status } = grpc;
const same = (bytes) => bytes;
const SERVICE = {
  echo: {
    path: '/test.Echo/Echo',
    requestSerialize: same,
    requestDeserialize: same,
    responseSerialize: same,
    responseDeserialize: same,
  },
};
const Echo = grpc.makeGenericClientConstructor(SERVICE, 'Echo');

function connect(port, settings) {
  const options = { 'grpc.enable_http_proxy': 0, ...settings };
  const client = new Echo(`ipv4:127.0.0.1:${port}`, grpc.credentials.createInsecure(), options);
  onTestFinished(() => client.close());
  return client;
}

/** Starts a server whose one method is `echo(call, respond, server)`, and gives a client. */
async function start(echo, settings) {
  const server = new grpc.Server();
  server.addService(SERVICE, { echo: (call, respond) => echo(call, respond, server) });
  const bind = promisify(server.bindAsync.bind(server));
  const port = await bind('127.0.0.1:0', grpc.ServerCredentials.createInsecure());
  onTestFinished(() => server.forceShutdown());
  return connect(port, settings);
}

const send = (client, options = {}) =>
  promisify(client.echo.bind(client))(Buffer.from('hello'), options);

async function decide(action) {
  const outcome = await outcomeOf(action);
  expect(handleTransient().matches(outcome)).toBe(handleTransientGrpc().matches(outcome));
  return decisionOn(outcome, { handle: handleTransientGrpc() });
}

function failure(code, pushback) {
  const metadata = new grpc.Metadata();
  if (pushback !== undefined) metadata.set('grpc-retry-pushback-ms', pushback);
  return { code, details: 'no', metadata };
}

it('retries four of the sixteen codes', async () => {
  let code;
  const client = await start((_call, respond) => respond(failure(code)));
  const retried = [];
  for (code = 1; code <= 16; code++) {
    if ((await decide(() => send(client))) === BACKOFF_MS) retried.push(status[code]);
  }
  expect(retried).toEqual(['DEADLINE_EXCEEDED', 'RESOURCE_EXHAUSTED', 'ABORTED', 'UNAVAILABLE']);
});

it.each([
  [status.RESOURCE_EXHAUSTED, '1500', 1_500],
  [status.UNAVAILABLE, '0', 0],
  [status.UNAVAILABLE, '999999999', 'retry-after'],
  [status.UNAVAILABLE, '-1', 'unhandled'],
  [status.RESOURCE_EXHAUSTED, '-1', 'unhandled'],
  [status.UNAVAILABLE, 'soon', 'unhandled'],
  [status.INVALID_ARGUMENT, '1500', 'unhandled'],
])('the code %i with a pushback of %s gives %s', async (code, pushback, decision) => {
  const client = await start((_call, respond) => respond(failure(code, pushback)));
  expect(await decide(() => send(client))).toBe(decision);
});

it('retries a refused connection', async () => {
  const client = connect(new URL(await closedUrl()).port);
  expect(await decide(() => send(client))).toBe(BACKOFF_MS);
});

it('retries a deadline that passed', async () => {
  const client = await start(() => {});
  expect(await decide(() => send(client, { deadline: Date.now() + 50 }))).toBe(BACKOFF_MS);
});

it('retries a call whose connection is lost', async () => {
  const client = await start((call) => {
    const { session } = call.call.stream;
    session.destroy(new Error('lost'));
  });
  expect(await decide(() => send(client))).toBe(BACKOFF_MS);
});

it('does not retry a call that its caller cancelled', async () => {
  let call;
  const client = await start(() => call.cancel());
  const action = () => new Promise((_, reject) => (call = client.echo(Buffer.from('a'), reject)));
  expect(await decide(action)).toBe('unhandled');
});

it.each(['grpc.max_receive_message_length', 'grpc.max_send_message_length'])(
  'does not retry a message over %s',
  async (setting) => {
    const client = await start((call, respond) => respond(null, call.request), { [setting]: 2 });
    const outcome = await outcomeOf(() => send(client));
    expect(outcome.error.code).toBe(status.RESOURCE_EXHAUSTED);
    expect(handleTransientGrpc().matches(outcome)).toBe(false);
  },
);

it.each([
  ['Java', 'gRPC message exceeds maximum size 4194304: 5118829', false],
  ['Java', 'Compressed gRPC message exceeds maximum size 4194304: 4196352 bytes read', false],
  ['Java', 'message too large 101 > 100', false],
  ['.NET', 'Received message exceeds the maximum configured message size.', false],
  ['.NET', 'Sending message exceeds the maximum configured message size.', false],
  ['Go', 'grpc: received message larger than max (4977817 vs. 4194304)', false],
  ['Go', 'grpc: message too large (4294967296 bytes)', false],
  ['C++ and Python', 'Received message larger than max (5308389 vs. 4194304)', false],
  ['C++ and Python', 'received metadata size exceeds hard limit (20058 vs. 16384)', false],
  ['Swift', 'Message has exceeded the configured maximum payload size (max: 1, actual: 2)', false],
  [
    'Rust',
    'Error decompressing: size limit, of 9 bytes, exceeded while decompressing message',
    false,
  ],
  ['Connect', 'message size 11 is larger than configured readMaxBytes 10', false],
  ['Connect', 'message size 14 exceeds sendMaxBytes 8', false],
  ['a service', 'Bandwidth exhausted', true],
  ['a service', 'queue size exceeds the maximum', true],
  ['a service', 'Too many messages: exceeded 100 a second', true],
  ['a service', 'This message exceeds your rate limit', true],
  ['a service', 'Usage is larger than the quota for this minute', true],
])('RESOURCE_EXHAUSTED from %s, "%s": transient is %s', async (_source, details, transient) => {
  const client = await start((_call, respond) =>
    respond({ code: status.RESOURCE_EXHAUSTED, details }),
  );
  await verdictsOf(handleTransientGrpc, handleTransientHttp)(send(client), transient);
});

it('gets the answer once the server is back', async () => {
  const answers = [failure(status.UNAVAILABLE), failure(status.RESOURCE_EXHAUSTED, '5'), null];
  const client = await start((call, respond) => respond(answers.shift(), call.request));
  const policy = waitAndRetry({ handle: handleTransientGrpc(), delayMs: 1 });
  expect(`${await policy.execute(() => send(client))}`).toBe('hello');
});
