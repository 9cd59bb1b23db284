// Usage: npm run bench [-- --only <pattern of row labels>] [--node 20|24] [--against <checkout>]
import { execFileSync, fork } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { availableParallelism, cpus } from 'node:os';
import { resolve as resolvePath } from 'node:path';
import { fileURLToPath } from 'node:url';
import { parseArgs } from 'node:util';
import { findNode24 } from '../../.ci/node24.js';
import { ROWS } from './rows.js';

// V8 does not compile the same code equally well in every process, so a row is run in several heats.
const HEATS = 3;
const ROUNDS = 41;

/** Under `--against`, the only peer: Lorikeet as it is built in another checkout. */
const BASELINE = 'baseline';

const { values } = parseArgs({
  options: { only: { type: 'string' }, node: { type: 'string' }, against: { type: 'string' } },
});

const here = (path) => fileURLToPath(new URL(path, import.meta.url));
const median = (figures) => figures.toSorted((a, b) => a - b)[figures.length >> 1];
const rounded = (figure) => Number(figure.toPrecision(3)).toLocaleString('en');

/** A worker's next message. */
const reply = (worker) =>
  new Promise((resolve, reject) => {
    const died = (code) => reject(new Error(`A worker exited with code ${code}`));
    worker.once('exit', died).once('message', (message) => {
      worker.off('exit', died);
      resolve(message);
    });
  });

/** Adds to each contender's figures. They take turns, so that a slow spell hits all alike. */
async function heat(row, execPath, url, results) {
  const contenders = [];
  for (const [name, figures] of results) {
    const options = { execPath, execArgv: ['--expose-gc', '--max-old-space-size=8192'] };
    const script =
      name === BASELINE ? resolvePath(values.against, 'bench/speed/worker.js') : here('worker.js');
    const worker = fork(script, [row.label, name, url], options);
    await reply(worker);
    contenders.push({ worker, figures });
  }
  const { warmUpRounds = 0, rounds = ROUNDS } = row;
  for (let round = 0; round < warmUpRounds + rounds; round++) {
    for (const { worker, figures } of round % 2 ? contenders : contenders.toReversed()) {
      worker.send('go');
      const figure = await reply(worker);
      if (round >= warmUpRounds) figures.push(figure);
    }
  }
  for (const { worker } of contenders) worker.disconnect();
}

/** Each contender's figures, in the order of the rounds. */
async function measure(row, execPath, url) {
  const others = values.against ? [BASELINE] : Object.keys(row.peers ?? {});
  const names = [...(row.lorikeet ? ['lorikeet'] : []), ...others];
  const results = names.map((name) => [name, []]);
  for (let i = 0; i < HEATS; i++) await heat(row, execPath, url, results);
  return Object.fromEntries(results);
}

function line({ label, unit = 'ns', target }, major, { lorikeet, ...peers }) {
  const ranked = Object.entries(peers).sort((a, b) => median(a[1]) - median(b[1]));
  // Round by round, because the two medians may come from a fast and a slow spell of the machine.
  const ratios = lorikeet
    ? ranked.map(([, peer]) => median(peer.map((x, i) => x / lorikeet[i])))
    : [];
  const ratio = ratios.length && Math.min(...ratios);
  const wanted = typeof target === 'object' ? target[major] : target;
  const cells = [
    label,
    lorikeet ? `${rounded(median(lorikeet))} ${unit}` : '',
    ranked.map(([name, figures]) => `${name} ${rounded(median(figures))}`).join('; '),
    ratio ? `${ratio.toFixed(2)}x` : '',
    wanted ? `${wanted}x, ${ratio >= wanted ? 'met' : '**missed**'}` : '',
  ];
  return `| ${cells.join(' | ')} |`;
}

const chosen = ROWS.filter(({ label }) => new RegExp(values.only ?? '', 'i').test(label));
// A row's target is a lead over its peers, and says nothing of a baseline.
const rows = values.against
  ? chosen.filter((row) => row.lorikeet).map((row) => ({ ...row, target: undefined }))
  : chosen;

const server = createServer((request, response) => response.end('ok'));
await once(server.listen(0, '127.0.0.1'), 'listening');
const url = `http://127.0.0.1:${server.address().port}/`;

console.log(`${cpus()[0]?.model}, ${availableParallelism()} cores, ${process.platform}`);
for (const execPath of new Set([process.execPath, findNode24()])) {
  const version = execFileSync(execPath, ['-p', 'process.versions.node']).toString().trim();
  const [major] = version.split('.');
  if (values.node && values.node !== major) continue;
  console.log(`\nNode ${version}\n`);
  console.log('| Work | Lorikeet | Peers, best first | Best peer / Lorikeet | Target |');
  console.log('| --- | ---: | --- | ---: | --- |');
  for (const row of rows) console.log(line(row, major, await measure(row, execPath, url)));
}
server.closeAllConnections();
server.close();
