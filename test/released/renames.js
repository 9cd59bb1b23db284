// A few released tests import an internal file. They follow its renames, and so keep running.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

/** By the path in `src/` that a release had: today's path, and today's names for its exports. */
const RENAMES = {
  'faults/answer.js': { path: 'faults/response-info.js', names: { answerOf: 'responseInfoOf' } },
  'faults/quota.js': {
    path: 'faults/rate-limit-headers.js',
    names: { quotasOf: 'advertisedQuotasOf' },
  },
  'faults/refusal.js': { path: 'faults/throttling.js', names: { isRefusal: 'wasNotProcessed' } },
};

const IMPORT_FROM_SRC = /^import \{([^}]+)\} from '([./]+\/src\/)(.+)';$/gm;

function followImport(statement, list, prefix, path) {
  const renamed = RENAMES[path];
  if (!renamed) return statement;
  const names = list.replace(/\w+/g, (name) =>
    Object.hasOwn(renamed.names, name) ? `${renamed.names[name]} as ${name}` : name,
  );
  return `import {${names}} from '${prefix}${renamed.path}';`;
}

/** Rewrites the import statements of the tests in a release's folder, and nothing else in them. */
export function followRenames(folder) {
  const tests = join(folder, 'test');
  for (const name of readdirSync(tests, { recursive: true })) {
    if (!name.endsWith('.ts')) continue;
    const file = join(tests, name);
    writeFileSync(file, readFileSync(file, 'utf8').replace(IMPORT_FROM_SRC, followImport));
  }
}
