import { readdirSync } from 'node:fs';
import { basename, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import ts from 'typescript';
import { beforeAll, describe, expect, test } from 'vitest';

// The files in cases/ are compiled and never run. They import the package by name, so they see the
// types in dist/ as a user does.
const here = fileURLToPath(new URL('.', import.meta.url));
const dist = join(here, '../../dist');
const cases = readdirSync(join(here, 'cases')).map((name) => join(here, 'cases', name));
const refused = join(here, 'refused/fallback.ts');
let built: string[];
let program: ts.Program;

beforeAll(() => {
  built = readdirSync(dist)
    .filter((name) => name.endsWith('.d.ts'))
    .map((name) => join(dist, name));
  if (!built.length) throw new Error('dist/ has no types. Run `npm run build` first.');
  const { config } = ts.readConfigFile(join(here, 'tsconfig.json'), ts.sys.readFile);
  const { options } = ts.parseJsonConfigFileContent(config, ts.sys, here);
  program = ts.createProgram([...cases, ...built, refused], options);
  // Binds the files, which links each node to its parent.
  program.getTypeChecker();
}, 120_000);

const errorsIn = (file: string) =>
  ts.formatDiagnostics(
    ts.getPreEmitDiagnostics(program, program.getSourceFile(file)),
    ts.createCompilerHost({}),
  );

/** The lines of the built types where a node `matches`. */
function findInBuilt(matches: (node: ts.Node) => boolean) {
  const found: string[] = [];
  for (const file of built) {
    const source = program.getSourceFile(file);
    const visit = (node: ts.Node) => {
      if (matches(node)) {
        const { line } = source.getLineAndCharacterOfPosition(node.getStart());
        found.push(`${basename(file)}:${line + 1}: ${source.text.split('\n')[line].trim()}`);
      }
      node.forEachChild(visit);
    };
    visit(source);
  }
  return found;
}

describe('the compiler accepts and refuses what it should', () => {
  test.each(cases.map((file) => [basename(file), file]))('%s', (_name, file) => {
    expect(errorsIn(file)).toBe('');
  });
});

test("the error for a fallback's policy in a plain Policy says what to write", () => {
  const source = program.getSourceFile(refused);
  const hinted = ts
    .getPreEmitDiagnostics(program, source)
    .filter(({ messageText }) =>
      ts
        .flattenDiagnosticMessageText(messageText, '\n')
        .includes('to accept a fallback, write Policy<Result, FallbackValue>'),
    )
    .map(({ start }) => source.getLineAndCharacterOfPosition(start).line);
  const marked = source.text
    .split('\n')
    .flatMap((text, i) => (text.endsWith('// error') ? [i] : []));
  expect(marked).not.toEqual([]);
  expect(hinted).toEqual(marked);
  expect(ts.getPreEmitDiagnostics(program, source)).toHaveLength(marked.length);
});

describe('the built types', () => {
  test('compile without skipLibCheck', () => {
    expect(built.map(errorsIn).join('')).toBe('');
  });

  test('hold no any', () => {
    expect(findInBuilt((node) => node.kind === ts.SyntaxKind.AnyKeyword)).toEqual([]);
  });

  test("keep NoInfer out of return types, where it would stay in the user's own", () => {
    const returnsNoInfer = (node: ts.Node) =>
      ts.isFunctionLike(node) &&
      !ts.isFunctionTypeNode(node) &&
      !!node.type &&
      node.type.getText().includes('NoInfer<');
    expect(findInBuilt(returnsNoInfer)).toEqual([]);
  });

  test('show no internal member', () => {
    const isInternal = (node: ts.Node) =>
      (ts.isClassElement(node) || ts.isTypeElement(node)) && /^_/.test(node.name?.text ?? '');
    expect(findInBuilt(isInternal)).toEqual([]);
  });
});
