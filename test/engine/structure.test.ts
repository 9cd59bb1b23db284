import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { ESLint } from 'eslint';
import { expect, it } from 'vitest';

const root = fileURLToPath(new URL('../../', import.meta.url));
const src = join(root, 'src');
const FILES = readdirSync(src, { recursive: true }).filter((file) => file.endsWith('.ts'));
const findIn = (file, pattern) =>
  Array.from(readFileSync(join(src, file), 'utf8').matchAll(pattern), ([, found]) => found);
const importsOf = (file) =>
  findIn(file, /from '(\..*)\.js'/g).map((path) => join(dirname(file), `${path}.ts`));

it('no files import each other in a ring, not even for types', () => {
  const [cleared, rings] = [new Set(), []];
  const visit = (file, path) => {
    if (path.includes(file)) return void rings.push([...path, file].join(' > '));
    if (!cleared.has(file)) importsOf(file).forEach((next) => visit(next, [...path, file]));
    cleared.add(file);
  };
  for (const file of FILES) visit(file, []);
  expect(cleared.size).toBeGreaterThan(200);
  expect(rings).toEqual([]);
});

it('no two exported types have the same name', () => {
  const names = FILES.flatMap((file) =>
    findIn(file, /^export (?:abstract )?(?:type|interface|class) (\w+)/gm),
  );
  expect(names.length).toBeGreaterThan(200);
  expect(names.filter((name, i) => names.indexOf(name) < i)).toEqual([]);
});

it.each(['src/policies/timeout.ts', 'src/http/client.ts', 'src/redis/index.ts'])(
  'the lint lets %s import the engine only through its index',
  async (file) => {
    const { rules } = await new ESLint({ cwd: root }).calculateConfigForFile(file);
    const { patterns } = rules['no-restricted-imports'][1];
    const isBarred = (path) => patterns.some(({ regex }) => new RegExp(regex).test(path));
    const paths = ['../engine/index.js', '../engine/call.js', '../../engine/time.js'];
    expect(paths.map(isBarred)).toEqual([false, true, true]);
  },
);
