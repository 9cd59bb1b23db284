/**
 * The mean and the variance of a series of numbers, in constant space. It uses Welford's online
 * algorithm, which avoids the rounding errors of subtracting two large sums.
 */
export class RunningStats {
  _count = 0;
  _mean = 0;
  /** The sum of the squared distances from the mean. */
  #sumOfSquares = 0;

  get _variance(): number {
    return this.#sumOfSquares / Math.max(1, this._count - 1);
  }

  _add(value: number): void {
    const offset = value - this._mean;
    this._mean += offset / ++this._count;
    this.#sumOfSquares += offset * (value - this._mean);
  }

  /** Makes the numbers so far weigh no more than `count` new ones, so that old data fades. */
  _capWeight(count: number): void {
    if (this._count <= count) return;
    this.#sumOfSquares *= count / this._count;
    this._count = count;
  }

  /** Adds all the numbers of another series, by Chan's formula for combining variances. */
  _merge(other: RunningStats): void {
    if (!other._count) return;
    const offset = other._mean - this._mean;
    const weight = other._count / (this._count + other._count);
    this.#sumOfSquares += other.#sumOfSquares + offset ** 2 * this._count * weight;
    this._mean += offset * weight;
    this._count += other._count;
  }
}
