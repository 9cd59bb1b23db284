import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, describe, expect, it } from 'vitest';
import { ALERT_CASES } from './alert-cases.js';
import { ALERTS, pathOf, promtool } from './programs.js';

const scratch = mkdtempSync(join(tmpdir(), 'lorikeet-alerts-'));
afterAll(() => rmSync(scratch, { recursive: true }));

const rules = readFileSync(ALERTS, 'utf8');
const names = Array.from(rules.matchAll(/- alert: (\w+)/g), ([, name]) => name);

/** The rule's description, which has no template in it. promtool compares every annotation. */
const descriptionOf = (alert: string) =>
  new RegExp(`alert: ${alert}\\n[^]*?description: (.*)`).exec(rules)[1];

/** Has promtool check that `series` give exactly the `expected` alerts at each of `minutes`. */
function testRule(alert: string, series: object, checks: [minute: number, expected: object[]][]) {
  const test = {
    interval: '1m',
    input_series: Object.entries(series).map(([name, values]) => ({ series: name, values })),
    alert_rule_test: checks.map(([minute, expected]) => ({
      alertname: alert,
      eval_time: `${minute}m`,
      exp_alerts: expected,
    })),
  };
  // JSON is YAML.
  const file = join(scratch, 'test.yml');
  writeFileSync(file, JSON.stringify({ rule_files: [ALERTS], tests: [test] }));
  const { status, output } = promtool('test', 'rules', file);
  expect(status, output).toBe(0);
}

it('passes promtool check rules', () => {
  const { status, output } = promtool('check', 'rules', '--lint-fatal', ALERTS);
  expect(status, output).toBe(0);
  expect(output).toContain(`${names.length} rules found`);
});

it('has cases and a row in the manual for every alert', () => {
  expect(Object.keys(ALERT_CASES)).toEqual(names);
  const manual = readFileSync(pathOf('docs/telemetry.md'), 'utf8');
  expect(Array.from(manual.matchAll(/^\| `(Lorikeet\w+)`/gm), ([, name]) => name)).toEqual(names);
});

describe.each(Object.entries(ALERT_CASES))('%s', (alert, { fires, quiet }) => {
  it.each(Object.entries(fires))('fires %s, and no sooner', (_when, example) => {
    const { series, atMinute, labels, summary } = example;
    const expected = {
      exp_labels: { job: 'shop', pipeline: 'api', ...labels },
      exp_annotations: { summary, description: descriptionOf(alert) },
    };
    testRule(alert, series, [
      [atMinute - 1, []],
      [atMinute, [expected]],
    ]);
  });

  it.each(Object.entries(quiet))('stays quiet %s', (_when, series) => {
    const everyMinute = Array.from({ length: 90 }, (_, minute) => [minute, []]);
    testRule(alert, series, everyMinute);
  });
});
