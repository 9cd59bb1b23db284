import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { fileURLToPath } from 'node:url';

export const pathOf = (file: string) => fileURLToPath(new URL(`../../${file}`, import.meta.url));

export const ALERTS = pathOf('monitoring/prometheus-alerts.yml');

const notStarted = (program: string, cause: Error) =>
  new Error(`${program} did not start. On Debian: apt-get install prometheus`, { cause });

/** Runs promtool to its end. */
export function promtool(...args: string[]) {
  const { error, status, stdout, stderr } = spawnSync('promtool', args, { encoding: 'utf8' });
  if (error) throw notStarted('promtool', error);
  return { status, output: stdout + stderr };
}

/** Starts a program. `printed` waits for a pattern in its output, and throws if it exits first. */
export async function start(program: string, args: string[], env?: object) {
  const child = spawn(program, args, { env: { ...process.env, ...env } });
  let output = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (output += text));
  await once(child, 'spawn').catch((error) => Promise.reject(notStarted(program, error)));
  let hasEnded = false;
  const ended = once(child, 'close').then(() => (hasEnded = true));
  return {
    async printed(pattern: RegExp) {
      while (!pattern.test(output)) {
        if (hasEnded) throw new Error(`${program} ended:\n${output}`);
        await new Promise((resolve) => setTimeout(resolve, 50));
      }
      return pattern.exec(output);
    },
    async stop() {
      child.kill('SIGKILL');
      await ended;
    },
  };
}
