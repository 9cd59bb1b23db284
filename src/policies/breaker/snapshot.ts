import { allows, check, COUNT, FINITE, now, oneOf, type Rule } from '../../engine/index.js';
import type { Circuit, CircuitState } from './circuit.js';

/** A breaker's state as JSON. Pass it to `restore` as it is. */
export interface CircuitSnapshot {
  readonly version: 1;
  readonly state: CircuitState;
  /** When it was taken, in milliseconds since 1970. */
  readonly takenAt: number;
  /** What was left of the break at that time. */
  readonly remainingMs: number;
  /** The length of the latest break. */
  readonly breakMs: number;
  /** How many breaks there were since the circuit was last closed. */
  readonly breaks: number;
  /** The calls counted while closed, oldest first. */
  readonly history: readonly (readonly [ageMs: number, calls: number, failures: number])[];
  /** The failures that `failingForMs` has counted, if any, and the age of the last. */
  readonly streak?: readonly [ageMs: number, failures: number];
}

/** JSON has no Infinity. */
const storable = (ms: number): number => Math.min(Math.max(0, ms), Number.MAX_SAFE_INTEGER);

export function takeSnapshot(circuit: Circuit): CircuitSnapshot {
  const { _counter: counter } = circuit;
  const age = (at: number): number => storable(now() - at);
  return {
    version: 1,
    state: circuit._state(),
    takenAt: Date.now(),
    remainingMs: storable(circuit._openUntil - now()),
    breakMs: storable(circuit._breakMs),
    breaks: circuit._breaks,
    history: counter._history().map(([at, ...counts]) => [age(at), ...counts]),
    ...(counter._streak && { streak: [age(counter._streak[0]), counter._streak[1]] }),
  };
}

const figures =
  (length: number) =>
  (row: unknown): boolean =>
    Array.isArray(row) && row.length === length && row.every((figure) => allows(FINITE, figure));

const HISTORY: Rule = [
  'a list of [ageMs, calls, failures]',
  (value) => Array.isArray(value) && value.every(figures(3)),
];

export function restoreSnapshot(owner: string, circuit: Circuit, snapshot: CircuitSnapshot): void {
  const field = <Key extends keyof CircuitSnapshot>(key: Key, rule: Rule): CircuitSnapshot[Key] =>
    check(owner, `restore.${key}`, snapshot[key], rule);
  field('version', oneOf(1));
  // Only the wall clock spans processes. If it runs behind here, no time counts as having passed.
  const takenAt = now() - Math.max(0, Date.now() - field('takenAt', FINITE));
  circuit._moveTo(field('state', oneOf('closed', 'open', 'half-open', 'isolated')));
  circuit._openUntil = takenAt + field('remainingMs', FINITE);
  circuit._breakMs = field('breakMs', FINITE);
  circuit._breaks = field('breaks', COUNT);
  for (const [ageMs, calls, failures] of field('history', HISTORY)) {
    circuit._counter._add(calls, failures, takenAt - ageMs);
  }
  if (snapshot.streak && '_streak' in circuit._counter) {
    const [ageMs, failures] = field('streak', ['[ageMs, failures]', figures(2)]) as [
      number,
      number,
    ];
    circuit._counter._streak = [takenAt - ageMs, failures];
  }
}
