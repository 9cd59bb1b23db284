// A real Prometheus scrapes the metrics example under its traffic, and is asked what Grafana would ask.
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest';
import { freePort } from '../support/free-port.js';
import { ALERTS, pathOf, start } from './programs.js';

const dashboard = JSON.parse(readFileSync(pathOf('monitoring/grafana-dashboard.json'), 'utf8'));
const panels = dashboard.panels.filter(({ type }) => type !== 'row');
const variables = dashboard.templating.list.filter(({ type }) => type === 'query');
const queries = panels.flatMap(({ title, targets }) =>
  targets.map((target) => ({ title, ...target })),
);

const PIPELINES = ['orders', 'prices', 'reviews', 'stock', 'suggestions'];
const ALL = Object.fromEntries(variables.map(({ name, allValue }) => [name, allValue]));

const scratch = mkdtempSync(join(tmpdir(), 'lorikeet-prometheus-'));
const programs = [];
let address: string, instance: string, startedAt: number;

async function run(...args: Parameters<typeof start>) {
  programs.unshift(await start(...args));
  return programs[0];
}

beforeAll(async () => {
  const example = (file: string) => pathOf(`examples/metrics-service/${file}`);
  const service = await run(process.execPath, [example('main.js')], { PORT: '0' });
  const [, url] = await service.printed(/Listening on (\S+)\. /);
  await run(process.execPath, [example('traffic.js'), url]);
  instance = new URL(url).host;
  const config = {
    global: { scrape_interval: '500ms', evaluation_interval: '1s' },
    rule_files: [ALERTS],
    scrape_configs: [{ job_name: 'shop', static_configs: [{ targets: [instance] }] }],
  };
  writeFileSync(join(scratch, 'prometheus.yml'), JSON.stringify(config));
  address = `127.0.0.1:${await freePort()}`;
  startedAt = Date.now() / 1_000;
  const prometheus = await run('prometheus', [
    `--config.file=${join(scratch, 'prometheus.yml')}`,
    `--storage.tsdb.path=${join(scratch, 'data')}`,
    `--web.listen-address=${address}`,
  ]);
  await prometheus.printed(/Server is ready to receive web requests/);
  await eventually(async () => expect(await draw('up == 1', ALL)).toHaveLength(1));
});

afterAll(async () => {
  for (const program of programs) await program.stop();
  rmSync(scratch, { recursive: true });
});

const eventually = (check: () => Promise<void>) =>
  vi.waitFor(check, { timeout: 25_000, interval: 250 });

async function ask(path: string, parameters = {}) {
  const search = new URLSearchParams(parameters);
  const body = await (await fetch(`http://${address}/api/v1/${path}?${search}`)).json();
  if (body.status !== 'success') throw new Error(`${body.error}, for ${path}?${search}`);
  return body.data;
}

/** Fills in a query's variables, as Grafana does. */
const interpolate = (query: string, chosen: object) =>
  query.replace(/\$(\w+)/g, (_text, name) => {
    const value = { __rate_interval: '5s', ...chosen }[name];
    if (value === undefined) throw new Error(`The dashboard has no variable ${name}`);
    return value;
  });

/** The series that a panel would draw for the whole run so far. */
async function draw(expr: string, chosen: object) {
  const range = { start: startedAt, end: Date.now() / 1_000, step: 0.5 };
  return (await ask('query_range', { query: interpolate(expr, chosen), ...range })).result;
}

/** The values that a variable would offer. */
function optionsOf(name: string, chosen: object) {
  const { query } = variables.find((variable) => variable.name === name);
  const [, selector, label] = /^label_values\((.+), (\w+)\)$/.exec(query);
  return ask(`label/${label}/values`, { 'match[]': interpolate(selector, chosen) });
}

describe("the dashboard's variables", () => {
  it('offer the job, the instance and the pipelines', async () => {
    expect(Object.keys(ALL)).toEqual(['job', 'instance', 'pipeline']);
    await eventually(async () => expect(await optionsOf('pipeline', ALL)).toEqual(PIPELINES));
    expect(await optionsOf('job', {})).toEqual(['shop']);
    expect(await optionsOf('instance', { job: 'shop' })).toEqual([instance]);
  });

  it('offer only what lies within the earlier choices', async () => {
    expect(await optionsOf('instance', { job: 'other' })).toEqual([]);
    expect(await optionsOf('pipeline', { ...ALL, job: 'other' })).toEqual([]);
    expect(await optionsOf('pipeline', { ...ALL, instance: 'other' })).toEqual([]);
  });
});

describe.each(queries)('$title, query $refId', ({ expr, legendFormat = '' }) => {
  // A series of zeros is not enough, since a share is zero when its selector matches nothing.
  it.each([
    ['with All chosen', () => ALL],
    ['with values chosen', () => ({ job: 'shop', instance, pipeline: `(${PIPELINES.join('|')})` })],
  ])('draws values above zero %s', async (_how, chosen) => {
    await eventually(async () => {
      const values = (await draw(expr, chosen())).flatMap((series) => series.values);
      expect(values.filter(([, value]) => Number(value) > 0)).not.toEqual([]);
    });
  });

  it('tells its series apart in the legend', async () => {
    const legends = (await draw(expr, ALL)).map(({ metric }) =>
      legendFormat.replace(/{{(\w+)}}/g, (_text, label) => metric[label] ?? ''),
    );
    expect(legends).toEqual([...new Set(legends)]);
  });

  it('obeys every variable', async () => {
    for (const name of Object.keys(ALL)) {
      expect(await draw(expr, { ...ALL, [name]: 'other' }), name).toEqual([]);
    }
  });
});

it("raises the alerts for the example's troubles, and no others", async () => {
  await eventually(async () => {
    const { alerts } = await ask('alerts');
    const raised = alerts.map(({ labels }) => `${labels.alertname} ${labels.pipeline}`);
    // The checkout is paused only now and then, and the next test looks for that.
    expect([...new Set(raised)].filter((each) => !each.includes('GatePaused')).sort()).toEqual([
      'LorikeetCallsFailing orders',
      'LorikeetCallsFallingBack reviews',
      'LorikeetCallsFallingBack suggestions',
      'LorikeetCallsQueueing orders',
      'LorikeetCallsRejected orders',
      'LorikeetCircuitOpen stock',
      'LorikeetCircuitOpen suggestions',
      'LorikeetRetriesAddingLoad prices',
      'LorikeetRetriesAddingLoad reviews',
    ]);
  });
});

it('notices the paused checkout', async () => {
  const paused = 'ALERTS{alertname="LorikeetGatePaused", pipeline="orders", policy="checkout"}';
  await eventually(async () => expect(await draw(paused, ALL)).toHaveLength(1));
});

it('shows every metric that the example serves', async () => {
  const served = Object.keys(await ask('metadata'));
  const unused = served.filter((name) => !queries.some(({ expr }) => expr.includes(name)));
  expect(served).toContain('lorikeet_queue_duration_seconds');
  expect(unused).toEqual([]);
});

it('gives each panel an id and a place of its own, and the chosen data source', () => {
  const ids = dashboard.panels.map(({ id }) => id);
  expect(ids).toEqual([...new Set(ids)]);
  const cells = dashboard.panels.flatMap(({ gridPos: { x, y, w, h } }) => {
    expect(x + w).toBeLessThanOrEqual(24);
    return Array.from({ length: w * h }, (_, i) => `${x + (i % w)},${y + Math.floor(i / w)}`);
  });
  expect(new Set(cells).size).toBe(cells.length);
  expect(dashboard.templating.list[0]).toMatchObject({ type: 'datasource', name: 'datasource' });
  for (const { datasource } of [...panels, ...variables]) {
    expect(datasource).toEqual({ type: 'prometheus', uid: '${datasource}' });
  }
});
