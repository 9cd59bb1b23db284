import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { findProgram, HOST, startServer, workplace } from './server-process.js';

/** nginx makes a folder for each of these as it starts, by default where only root may write. */
const TEMPORARY = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'];

/**
 * Starts an nginx that lasts until the test ends, and gives its URL. `http` and `location` are
 * directives for those blocks. `return` would answer before any limit is applied, so a location
 * must answer in some other way, such as `empty_gif`.
 */
export async function startNginx({ http, location }) {
  const program = findProgram('nginx', 'nginx');
  const place = workplace('nginx');
  const file = join(place.cwd, 'nginx.conf');
  const argsFor = (port) => {
    writeFileSync(
      file,
      `daemon off;
      pid nginx.pid;
      error_log stderr notice;
      events { worker_connections 900; }
      http {
        access_log off;
        error_log stderr crit;
        ${TEMPORARY.map((kind) => `${kind}_temp_path ${kind};`).join(' ')}
        ${http}
        server {
          listen ${HOST}:${port};
          location / { ${location} }
        }
      }`,
      { mode: 0o644 },
    );
    return ['-p', place.cwd, '-c', file, '-e', 'stderr'];
  };
  // SIGKILL would leave the worker process running.
  const kind = { program, argsFor, ready: 'start worker process', killSignal: 'SIGTERM' };
  const { port, stop } = await startServer(kind, place);
  onTestFinished(stop);
  return `http://${HOST}:${port}`;
}
