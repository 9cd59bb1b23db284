// Finds Node 24, which some clients need and the benchmark compares with.
// Usage: node .ci/node24.js <arguments for Node 24>
import { spawnSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { findOrInstall, versionOf } from './conda-forge.js';

const isNode24 = (program) => versionOf(program)?.startsWith('v24.');

/** The program named in `NODE24`, or this one, or else conda-forge's build, installed on first use. */
export function findNode24() {
  const { NODE24 } = process.env;
  if (NODE24 && !isNode24(NODE24)) throw new Error(`NODE24 is not Node 24: ${NODE24}`);
  if (NODE24) return NODE24;
  if (isNode24(process.execPath)) return process.execPath;
  return findOrInstall({
    folder: 'node24',
    spec: 'nodejs=24',
    program: 'node',
    advice: 'No Node 24: run this with it, set NODE24 to its path, or install micromamba.',
  });
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const { status } = spawnSync(findNode24(), process.argv.slice(2), { stdio: 'inherit' });
  process.exitCode = status ?? 1;
}
