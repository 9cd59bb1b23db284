/**
 * Every release that today's source must stay true to.
 *
 * - `needTypes` lists its test files that read the built types, which are slow to make and so are
 *   made only for them.
 * - `formats` names the tests in `formats/` that apply to it.
 */
export const RELEASES = [
  {
    version: '0.1.0',
    commit: 'b55442e2f1d389b9ac934ed185b75ba2bcade354',
    needTypes: ['test/types/types.test.ts', 'test/redis/clients.test.ts'],
    formats: ['cache', 'circuit', 'http-cache', 'quota', 'registry', 'snapshots'],
  },
  {
    version: '0.2.0',
    commit: '68fcfeeecc5fe4735b7e3dcbc95dc7771101c382',
    needTypes: ['test/types/types.test.ts', 'test/redis/clients.test.ts'],
    formats: [
      'cache',
      'cache-variants',
      'circuit',
      'http-cache',
      'leases',
      'quota',
      'receipts',
      'registry',
      'snapshots',
    ],
  },
];
