// Installs the programs that Debian lacks from conda-forge, into node_modules/.cache.
import { execFileSync, spawnSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';

/** What the program prints for `--version`, or nothing if there is no such program. */
export const versionOf = (program) =>
  spawnSync(program, ['--version'], { encoding: 'utf8' }).stdout;

/** The path of `program` from the package `spec`. Throws `advice` if it cannot be installed. */
export function findOrInstall({ folder, spec, program, advice }) {
  const prefix = fileURLToPath(new URL(`../node_modules/.cache/${folder}`, import.meta.url));
  const installed = `${prefix}/bin/${program}`;
  if (versionOf(installed)) return installed;
  if (!versionOf('micromamba')) throw new Error(advice);
  const create = ['create', '--yes', '--quiet', '--prefix', prefix];
  const source = ['--override-channels', '--channel', 'conda-forge', spec];
  execFileSync('micromamba', [...create, ...source], { stdio: ['ignore', 'ignore', 'inherit'] });
  return installed;
}
