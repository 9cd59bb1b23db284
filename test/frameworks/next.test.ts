// Builds the app in next/ on the built package, and serves it.
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, rmSync } from 'node:fs';
import { createServer } from 'node:http';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest';
import { serveInTurn } from '../http/support.js';

const pathTo = (path) => fileURLToPath(new URL(path, import.meta.url));
const NEXT = pathTo('node_modules/next/dist/bin/next');

/** The API whose address the app is built with. Each response tells how often its path was read. */
const reads = {};
const api = createServer(({ url }, response) => {
  reads[url] = (reads[url] ?? 0) + 1;
  response.end(`${url} read ${reads[url]}`);
});

let app, appUrl, readsInBuild;
let output = '';

function installPackage() {
  rmSync(pathTo('node_modules/lorikeet'), { recursive: true, force: true });
  for (const path of ['package.json', 'dist']) {
    cpSync(pathTo(`../../${path}`), pathTo(`node_modules/lorikeet/${path}`), { recursive: true });
  }
}

beforeAll(async () => {
  installPackage();
  rmSync(pathTo('next/.next'), { recursive: true, force: true });
  await once(api.listen(0, '127.0.0.1'), 'listening');
  const env = {
    PATH: process.env.PATH,
    CI: '1',
    NO_COLOR: '1',
    NEXT_TELEMETRY_DISABLED: '1',
    NODE_OPTIONS: `--require ${JSON.stringify(pathTo('next/loopback-only.cjs'))}`,
    API_URL: `http://127.0.0.1:${api.address().port}`,
  };
  const options = { cwd: pathTo('next'), env };
  const built = await promisify(execFile)(process.execPath, [NEXT, 'build'], options);
  output = built.stdout + built.stderr;
  readsInBuild = { ...reads };

  app = spawn(process.execPath, [NEXT, 'start', '--hostname=127.0.0.1', '--port=0'], options);
  for (const stream of [app.stdout, app.stderr]) stream.on('data', (text) => (output += text));
  await vi.waitFor(() => expect(output).toContain('Ready'), { timeout: 120_000 });
  appUrl = /Local: +(\S+)/.exec(output)[1];
});

afterAll(() => {
  app?.kill('SIGKILL');
  api.closeAllConnections();
  api.close();
});

const visit = (path, query) =>
  fetch(`${appUrl}${path}?${new URLSearchParams(query)}`, { redirect: 'manual' });

/** The text of a page's paragraphs, sorted, since they are streamed in any order. */
async function paragraphsOf(path, query = {}) {
  const html = await (await visit(path, query)).text();
  return Array.from(html.matchAll(/<p>(.*?)<\/p>/g), ([, text]) => text).sort();
}

describe('in a render, where Next.js memoizes a GET that has no signal', () => {
  it.each([
    ['url', 200, 3],
    ['request', 200, 3],
    ['request-with-timeouts', 200, 3],
    ['action', 200, 3],
    ['action-without-signal', 503, 1],
  ])('a retry by %s of 503, 503, 200 ends in %i after %i sends', async (call, status, sends) => {
    const { url, requests } = await serveInTurn(503, 503, 200);
    expect(await paragraphsOf('/memoized', { call, url })).toEqual([`status ${status}`]);
    expect(requests).toHaveLength(sends);
  });

  it("a retry keeps a Request's headers", async () => {
    const { url, requests } = await serveInTurn(503, 200);
    await paragraphsOf('/memoized', { call: 'request', url });
    expect(requests.map(({ headers }) => headers['x-tenant'])).toEqual(['a', 'a']);
  });

  it('two calls that succeed still share one request', async () => {
    const { url, requests } = await serveInTurn(200);
    expect(await paragraphsOf('/memoized', { call: 'twice', url })).toEqual(['status 200']);
    expect(requests).toHaveLength(1);
  });
});

describe('with cacheComponents', () => {
  it('a page with caches builds without a request, and is then served from them', async () => {
    expect(readsInBuild).toEqual({});
    await paragraphsOf('/cached');
    expect(await paragraphsOf('/cached')).toEqual([
      '/expiring read 2',
      '/forced read 1',
      '/own read 1',
      '/plain read 1',
      '/token read 2',
      '/variant read 1',
    ]);
  });
});

describe('an action that ends in', () => {
  it.each([
    ['notFound', 'default', 200, 'fallback, with the circuit open', 3],
    ['notFound', 'recipe', 404, '', 1],
    ['notFound', 'transient', 404, '', 1],
    ['redirect', 'recipe', 307, '', 1],
    ['error', 'recipe', 200, 'fallback, with the circuit open', 3],
  ])('%s, under the %s matcher, gives a %i', async (ending, matcher, status, text, runs) => {
    const { url, requests } = await serveInTurn(404);
    const response = await visit('/missing', { ending, matcher, url });
    expect([response.status, await response.text(), requests.length]).toEqual([status, text, runs]);
  });
});

it('Next.js has tried to connect to nothing but loopback', () => {
  expect(output).not.toContain('Refused to connect');
});
