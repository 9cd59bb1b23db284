// Runs real servers on free loopback ports, each in a folder of its own that `stop` removes.
import { execFile, execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { chownSync, existsSync, mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { promisify } from 'node:util';
import { freePort } from '../../support/free-port.js';

export const HOST = '127.0.0.1';
const DEBIAN_POSTGRES = '/usr/lib/postgresql';

export function findProgram(name, debianPackage) {
  const versions = existsSync(DEBIAN_POSTGRES) ? readdirSync(DEBIAN_POSTGRES) : [];
  const folders = [
    ...versions.sort((a, b) => b - a).map((version) => join(DEBIAN_POSTGRES, version, 'bin')),
    ...process.env.PATH.split(delimiter),
    '/usr/sbin',
  ];
  const found = folders.map((folder) => join(folder, name)).find((file) => existsSync(file));
  if (found) return found;
  throw new Error(`This needs ${name}. Install it: \`apt-get install ${debianPackage}\`.`);
}

/** Options for `spawn`. No server runs as root, so root lends it the user `nobody`. */
export function workplace(name) {
  const cwd = mkdtempSync(join(tmpdir(), `lorikeet-${name}-`));
  if (process.getuid() !== 0) return { cwd };
  const [uid, gid] = ['-u', '-g'].map((flag) => Number(execFileSync('id', [flag, 'nobody'])));
  chownSync(cwd, uid, gid);
  return { cwd, uid, gid };
}

/** Resolves once the server says that it is ready, so nothing is ever sent to another's port. */
function launch({ program, argsFor, ready, killSignal }, port, place) {
  return new Promise((resolve, reject) => {
    const env = { ...process.env, LC_ALL: 'C' };
    const stdio = ['ignore', 'pipe', 'pipe'];
    const child = spawn(program, argsFor(port), { ...place, env, stdio });
    const kill = () => child.kill(killSignal);
    process.on('exit', kill);
    let log = '';
    const read = (chunk) => {
      log += chunk;
      if (log.includes(ready)) resolve(child);
    };
    child.stdout.on('data', read);
    child.stderr.on('data', read);
    child.on('error', reject);
    child.on('close', () => {
      process.off('exit', kill);
      reject(new Error(`${program} stopped before it was ready:\n${log}`));
    });
  });
}

export async function startServer(kind, place) {
  let port, child;
  const start = async () => {
    child = await launch(kind, port, place);
  };
  const end = async (signal) => {
    if (!child || child.exitCode !== null || child.signalCode) return;
    child.kill(signal);
    await once(child, 'close');
  };
  const stop = async () => {
    await end(kind.killSignal);
    rmSync(place.cwd, { recursive: true, force: true });
  };
  try {
    if (kind.install) await promisify(execFile)(...kind.install, place);
    for (let attempt = 1; !child; attempt++) {
      port = await freePort();
      await start().catch((error) => {
        // Something else may take a port between our finding it free and the server binding it.
        if (attempt === 5 || !/already in use/.test(error.message)) throw error;
      });
    }
  } catch (error) {
    await stop();
    throw error;
  }
  return {
    port,
    /** What pg, postgres and mysql2 need to connect as the administrator. */
    connection: { host: HOST, port, ...kind.account },
    /** Ends the server as a crash would. */
    kill: () => end(kind.killSignal),
    /** Ends the server as an administrator would: it tells its clients. */
    shutDown: () => end(kind.shutDownSignal),
    /** Starts again after `kill` or `shutDown`, on the same port and with the same data. */
    restart: start,
    stop,
  };
}
