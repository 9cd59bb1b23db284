import { MAX_CALLS } from './baseline.js';
import { latencyOf, Series } from './sample-window.js';

export interface TimedCall {
  readonly _startedAt: number;
  /** It is unset while the call runs, and `NaN` if the call's end says nothing about latency. */
  _latency: number | undefined;
}

/** The calls that started last. At a cut, they are the ones that met the highest load. */
export class LatestCalls {
  readonly #ring: TimedCall[] = [];
  #next = 0;

  _add(call: TimedCall): void {
    this.#ring[this.#next] = call;
    this.#next = (this.#next + 1) % MAX_CALLS;
  }

  _last(count: number): TimedCall[] {
    return [...this.#ring.slice(this.#next), ...this.#ring.slice(0, this.#next)].slice(-count);
  }
}

/** A call that is still running counts with the time that it has taken so far. */
export function latenciesOf(calls: readonly TimedCall[], now: number): Series {
  const series = new Series();
  for (const { _startedAt, _latency = latencyOf(now - _startedAt) } of calls) {
    if (!Number.isNaN(_latency)) series._add(_latency);
  }
  return series;
}
