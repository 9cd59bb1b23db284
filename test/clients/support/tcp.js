// Loopback TCP servers that last until the test ends.
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { TLSSocket } from 'node:tls';
import { onTestFinished } from 'vitest';
import { findProgram, HOST } from './server-process.js';

const ignore = () => {};

/** Starts a server that hands each socket to `onSocket`. Gives its port. */
export async function listen(onSocket) {
  const sockets = [];
  const server = createServer((socket) => {
    sockets.push(socket);
    onSocket(socket.on('error', ignore));
  });
  await once(server.listen(0, HOST), 'listening');
  onTestFinished(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return server.address().port;
}

/** Starts a TLS server whose certificate no client trusts. Gives its port. */
export function listenUntrusted() {
  const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test';
  const args = [...request.split(' '), '-keyout', '-'];
  const pem = execFileSync(findProgram('openssl', 'openssl'), args, { stdio: 'pipe' });
  return listen((socket) => {
    new TLSSocket(socket, { isServer: true, key: pem, cert: pem }).on('error', ignore);
  });
}

/** What a server or a relay can do to a client's connection. */
export const BREAK = {
  close: (socket) => socket.end(),
  reset: (socket) => socket.resetAndDestroy(),
  stall: ignore,
};

/**
 * Starts a relay to the server at `port`, and gives its own port. When a client first sends `text`,
 * the server gets it, but the client hears no more on that connection and `breakIt` is called.
 */
export function relayUntil(port, text, breakIt) {
  let hasBroken = false;
  return listen((client) => {
    const upstream = connect(port, HOST).on('error', ignore);
    let isDoomed = false;
    client.on('close', () => upstream.destroy());
    client.on('data', (bytes) => {
      if (!hasBroken && bytes.includes(text)) hasBroken = isDoomed = true;
      upstream.write(bytes);
    });
    upstream.on('data', (bytes) => {
      if (!isDoomed) return client.write(bytes);
      upstream.destroy();
      breakIt(client);
    });
    upstream.on('end', () => isDoomed || client.end());
  });
}
