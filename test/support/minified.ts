import { mkdtempSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';
import { expect, it, vi } from 'vitest';

const path = (relative) => fileURLToPath(new URL(relative, import.meta.url));

/**
 * Minifies the built package and a client into one bundle, as a user's build does. What this test
 * file imports from now on comes from that bundle. Gives the client's exports.
 */
export async function useMinified(client) {
  const modules = ['lorikeet', 'lorikeet/undici', 'lorikeet/axios', ...(client ? [client] : [])];
  const folder = mkdtempSync(join(tmpdir(), 'lorikeet-minified-'));
  const outfile = join(folder, 'bundle.cjs');
  let bundle;
  try {
    await build({
      stdin: {
        contents: modules.map((name) => `export * as '${name}' from '${name}';`).join('\n'),
        resolveDir: path('../clients'),
      },
      alias: {
        lorikeet: path('../../dist/index.js'),
        'lorikeet/undici': path('../../dist/undici.js'),
        'lorikeet/axios': path('../../dist/axios.js'),
      },
      bundle: true,
      minify: true,
      logOverride: { 'ignored-bare-import': 'silent' },
      platform: 'node',
      format: 'cjs',
      outfile,
    });
    bundle = createRequire(import.meta.url)(outfile);
  } finally {
    rmSync(folder, { recursive: true });
  }
  const replaced = modules.filter((name) => !name.startsWith('undici'));
  for (const name of replaced) vi.doMock(name, () => bundle[name]);

  it('the tests run on code whose names are minified', async () => {
    const { TimeoutRejectedError } = await import('lorikeet');
    const classes = [TimeoutRejectedError];
    if (client)
      classes.push(client === 'axios' ? (await import('axios')).Axios : bundle[client].Agent);
    for (const { name } of classes) expect(name.length).toBeLessThan(5);
  });
  return bundle[client];
}
