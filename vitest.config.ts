import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

const source = (path: string) => fileURLToPath(new URL(`src/${path}`, import.meta.url));

export default defineConfig({
  resolve: {
    alias: [
      { find: /^lorikeet$/, replacement: source('index.ts') },
      { find: /^lorikeet\/(\w+)$/, replacement: source('$1/index.ts') },
    ],
  },
  test: {
    execArgv: ['--expose-gc'],
    testTimeout: 30_000,
    hookTimeout: 30_000,
    restoreMocks: true,
    unstubGlobals: true,
    expect: { requireAssertions: true },
    projects: [
      {
        extends: true,
        test: {
          name: 'unit',
          include: ['test/**/*.test.ts'],
          exclude: [
            'test/{redis,package,runtimes,clients,frameworks,monitoring,released}/**',
            '**/node_modules/**',
          ],
        },
      },
      {
        extends: true,
        test: { name: 'redis', include: ['test/redis/**/*.test.ts'], fileParallelism: false },
      },
      {
        extends: true,
        test: { name: 'monitoring', include: ['test/monitoring/*.test.ts'] },
      },
      {
        extends: true,
        test: { name: 'clients', include: ['test/clients/**/*.test.ts'] },
      },
      {
        extends: true,
        test: { name: 'frameworks', include: ['test/frameworks/*.test.ts'], hookTimeout: 600_000 },
      },
      {
        extends: true,
        test: {
          name: 'package',
          include: ['test/package/*.test.ts'],
          testTimeout: 300_000,
          hookTimeout: 600_000,
        },
      },
    ],
  },
});
