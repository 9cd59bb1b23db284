// Calls a misbehaving weather service with plain fetch and with Lorikeet, side by side.
import { setTimeout as sleep } from 'node:timers/promises';
import { explain } from 'lorikeet';
import { weatherFetch } from './client.js';
import { describeError, describeEvent, printTable, startTimeline } from './report.js';
import { startService } from './service.js';

const PHASES = [
  { name: 'flaky', mode: 'flaky', title: 'fails three calls in four', calls: 4, pauseMs: 20 },
  {
    name: 'throttling',
    mode: 'throttling',
    title: 'allows one call a second',
    calls: 2,
    pauseMs: 20,
  },
  { name: 'hanging', mode: 'hanging', title: 'hangs on every other call', calls: 2, pauseMs: 20 },
  { name: 'down', mode: 'down', title: 'goes down', calls: 7, pauseMs: 250 },
  { name: 'recovered', mode: 'healthy', title: 'recovers', calls: 5, pauseMs: 500 },
];

/** Plain fetch would wait minutes for a hung service, so its caller gives up after this long. */
const PATIENCE_MS = 1_500;

const service = await startService();
// The first fetch loads Node's HTTP client, which should count against neither side.
await (await fetch(service.url)).arrayBuffer();

console.log('A local weather service misbehaves. Two clients ask it for the same forecasts.\n');
const log = startTimeline();

let servedStale;
let firstStaleResponse;
weatherFetch.policy.subscribe((event) => {
  if (event.type === 'cache-hit') servedStale = event.stale;
  const words = describeEvent(event);
  if (words) log('', `  ${words}`);
});

/** Asks for one forecast, and says how that ended. */
async function ask(fetchWith, client, signal) {
  try {
    const response = await fetchWith(service.url, { headers: { 'x-client': client }, signal });
    const body = await response.text();
    if (!response.ok) return { result: 'failed', words: `FAILED: HTTP ${response.status}` };
    const { sky, celsius } = JSON.parse(body);
    return { result: 'fresh', words: `${sky}, ${celsius} °C`, response };
  } catch (error) {
    return { result: 'failed', words: `FAILED: ${describeError(error)}` };
  }
}

async function askPlain(tally) {
  const { result, words } = await ask(fetch, 'plain', AbortSignal.timeout(PATIENCE_MS));
  tally[result]++;
  log(words);
}

async function askLorikeet(tally) {
  servedStale = false;
  const { result, words, response } = await ask(weatherFetch, 'lorikeet');
  if (servedStale) firstStaleResponse ??= response;
  tally[servedStale ? 'stale' : result]++;
  log('', servedStale ? `${words} (stale, from the cache)` : words);
}

const results = [];
for (const { name, mode, title, calls, pauseMs } of PHASES) {
  console.log(`\n-- The service ${title}`);
  service.setMode(mode);
  const plain = { fresh: 0, stale: 0, failed: 0 };
  const lorikeet = { ...plain };
  for (let call = 0; call < calls; call++) {
    await Promise.all([askPlain(plain), askLorikeet(lorikeet)]);
    await sleep(pauseMs);
  }
  plain.requests = service.requestsFrom('plain');
  lorikeet.requests = service.requestsFrom('lorikeet');
  results.push({ name, plain, lorikeet });
}
service.stop();

console.log('\n-- What explain() says of the first stale forecast\n');
console.log(String(explain(firstStaleResponse)));

console.log('\n-- Results\n');
printTable(results);
