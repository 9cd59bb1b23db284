import { chmodSync, mkdtempSync, renameSync, rmSync, utimesSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { resilientFetch } from 'lorikeet';
import { expect, it, onTestFinished } from 'vitest';
import { drain, fileOf } from '../http/transports/support.js';
import { serve } from '../support/server.js';
import { startNginx } from './support/nginx.js';

const [FIRST, SECOND] = [fileOf(5_000), fileOf(5_000, 2)];

/**
 * Downloads a file that was modified `ageMs` ago, through a proxy that cuts the first response.
 * Before the cut, the file is replaced by `replacement` with the same time of modification.
 */
async function download(ageMs, replacement) {
  const root = mkdtempSync(join(tmpdir(), 'lorikeet-files-'));
  onTestFinished(() => rmSync(root, { recursive: true }));
  chmodSync(root, 0o755);
  const nginx = await startNginx({ http: '', location: `root ${root};` });
  let modified;
  const publish = (bytes) => {
    modified ??= new Date(Date.now() - ageMs);
    writeFileSync(join(root, 'new'), bytes, { mode: 0o644 });
    utimesSync(join(root, 'new'), modified, modified);
    renameSync(join(root, 'new'), join(root, 'file'));
  };
  let cut;
  const proxy = await serve(async (request, response, { number, headers }) => {
    if (number === 1) {
      // At the start of a second, so that a busy machine has all of it.
      await sleep(1_000 - (Date.now() % 1_000));
      publish(FIRST);
    }
    const range = headers.range ? { range: headers.range, 'if-range': headers['if-range'] } : {};
    const answer = await fetch(`${nginx}/file`, { headers: range });
    const bytes = Buffer.from(await answer.arrayBuffer());
    response.writeHead(answer.status, Object.fromEntries(answer.headers));
    if (number > 1) return response.end(bytes);
    publish(replacement);
    cut = () => request.socket.end();
    response.write(bytes.subarray(0, 1_000));
  });
  const response = await resilientFetch({ stream: { resume: true } })(proxy.url);
  cut();
  return { ...(await drain(response)), requests: proxy.requests };
}

it('a file that is replaced within its second of modification is not spliced', async () => {
  const { bytes, error } = await download(0, SECOND);
  expect(error).toBeInstanceOf(TypeError);
  expect(bytes.equals(FIRST.subarray(0, 1_000))).toBe(true);
});

it('a file that is a few seconds old is resumed', async () => {
  const { bytes, error, requests } = await download(3_000, FIRST);
  expect([error, bytes.equals(FIRST)]).toEqual([undefined, true]);
  expect(requests[1].headers.range).toBe('bytes=1000-');
});
