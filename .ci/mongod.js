// Finds a MongoDB server, which Debian does not have.
// Usage: node .ci/mongod.js, which installs it if need be and prints its path.
import { fileURLToPath } from 'node:url';
import { findOrInstall, versionOf } from './conda-forge.js';

/** The `mongod` on the PATH, or else conda-forge's build, installed on first use. */
export function findMongod() {
  if (versionOf('mongod')) return 'mongod';
  return findOrInstall({
    folder: 'mongodb',
    spec: 'mongodb=8.0',
    program: 'mongod',
    advice: 'No MongoDB: put mongod on the PATH, or install micromamba, which can fetch it.',
  });
}

if (process.argv[1] === fileURLToPath(import.meta.url)) console.log(findMongod());
