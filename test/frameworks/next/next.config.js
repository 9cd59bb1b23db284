import { fileURLToPath } from 'node:url';

export default {
  cacheComponents: true,
  turbopack: { root: fileURLToPath(new URL('..', import.meta.url)) },
  // `agentUpgrade` would ask the internet for security advisories.
  experimental: { agentUpgrade: false, cpus: 1 },
};
