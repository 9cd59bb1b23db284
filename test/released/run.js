// Checks that today's source keeps the promises of every release. See README.md.
import { join } from 'node:path';
import { readExemptions } from './exemptions.js';
import { RELEASES } from './releases.js';
import { followRenames } from './renames.js';
import { build, checkOut, makeScratch, putTodaysSourceIn, ROOT, SetupError } from './scratch.js';
import { openSuite } from './suite.js';
import { judge } from './verdict.js';

/**
 * A reading of the heap is sometimes 400 kB too high, when V8 has just taken new pages, and some
 * released tests allow no more than that. They get a second run, which a real leak fails too.
 */
const RETRY_HEAP_BOUNDS = { count: 1, condition: /^expected \d{6} to be less than \d{6}$/ };

/** Lays out a release twice, as it was and with today's source, and finds the tests to run. */
async function prepare(release, scratch, filters) {
  const released = join(scratch, release.version, 'released');
  const today = join(scratch, release.version, 'today');
  await Promise.all([checkOut(release, released), checkOut(release, today)]);
  putTodaysSourceIn(today);
  followRenames(today);
  const unit = await openSuite({ root: today, project: 'unit', retry: RETRY_HEAP_BOUNDS }, filters);
  const redis = await openSuite({ root: today, project: 'redis' }, filters);
  const formats = await openSuite(
    {
      root: ROOT,
      config: false,
      include: release.formats.map((name) => `test/released/formats/${name}.test.js`),
      provide: { builds: { released, today } },
      testTimeout: 30_000,
      hookTimeout: 30_000,
      expect: { requireAssertions: true },
    },
    filters,
  );
  const chosen = [unit, redis, formats].flatMap((suite) => suite.chosen);
  return { release, released, today, unit, redis, formats, chosen };
}

async function check({ release, released, today, unit, redis, formats, chosen }, exemptions) {
  const { version, needTypes } = release;
  console.log(`Release ${version}: ${chosen.length} test files`);
  const types = chosen.some((file) => needTypes.includes(file));
  await Promise.all([
    chosen.length && build(today, { label: "Today's source", types }),
    formats.chosen.length && build(released, { label: `Release ${version}`, types: false }),
  ]);

  // Side by side, since the Redis tests spend most of their time waiting.
  const results = await Promise.all([unit, redis, formats].map((suite) => suite.run()));

  const { problems, passed, exempted } = judge({
    release: version,
    files: [...unit.files, ...redis.files],
    chosen,
    tests: results.flatMap(({ tests }) => tests),
    faults: results.flatMap(({ faults }) => faults),
    exemptions: exemptions.filter((exemption) => exemption.release === version),
  });
  for (const problem of problems) console.log(`\n\n${problem.replaceAll(`${today}/`, '')}`);
  console.log(
    `\nRelease ${version}: ${passed} passed, ${exempted} exempted, ${problems.length} problems`,
  );
  return !problems.length;
}

async function main(filters) {
  const exemptions = readExemptions(join(ROOT, 'test/released/exemptions'));
  const scratch = makeScratch();
  const plans = [];
  for (const release of RELEASES) plans.push(await prepare(release, scratch, filters));

  const chosen = plans.flatMap((plan) => plan.chosen);
  const idle = filters.find((filter) => !chosen.some((file) => file.includes(filter)));
  if (idle) throw new SetupError(`No released test file has "${idle}" in its path.`);

  const verdicts = [];
  for (const plan of plans) verdicts.push(await check(plan, exemptions));
  return verdicts.every(Boolean);
}

try {
  process.exit((await main(process.argv.slice(2))) ? 0 : 1);
} catch (error) {
  console.error(error instanceof SetupError ? error.message : error);
  process.exit(1);
}
