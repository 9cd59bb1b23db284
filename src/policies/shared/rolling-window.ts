const BUCKETS = 10;

/** When the bucket began, how many events it holds, and how many of those were marked. */
export type Bucket = [startedAt: number, total: number, marked: number];

/**
 * A sliding window of counts: all recent events, and the marked ones among them, such as calls and
 * failures. Like Hystrix's rolling counter it keeps ten buckets, so its memory does not grow with
 * the traffic. The price is that events expire a tenth of the span at a time.
 */
export class RollingWindow {
  _total = 0;
  _marked = 0;
  /** Oldest first. */
  readonly _buckets: Bucket[] = [];

  constructor(readonly _spanMs: number) {}

  /** Brings the counts up to the time `at`. */
  _expire(at: number): void {
    for (let oldest; (oldest = this._buckets[0]) && at - oldest[0] >= this._spanMs;) {
      this._total -= oldest[1];
      this._marked -= oldest[2];
      this._buckets.shift();
    }
  }

  _add(at: number, total: number, marked: number): void {
    this._expire(at);
    this._total += total;
    this._marked += marked;
    const newest = this._buckets.at(-1);
    if (newest && at - newest[0] < this._spanMs / BUCKETS) {
      newest[1] += total;
      newest[2] += marked;
    } else this._buckets.push([at, total, marked]);
  }
}
