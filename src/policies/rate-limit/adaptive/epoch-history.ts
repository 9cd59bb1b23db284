const MAX_EPOCHS = 24;

/** So many of the last rounds are compared with those before them that were much faster. */
const RECENT_EPOCHS = 4;
const MUCH_FASTER = 2.5;

/** The faster rounds may have lived on what a quota had saved up, so the pace rises only so far. */
const MAX_RISE = 6;

interface EpochResult {
  readonly _rate: number;
  readonly _accepted: number;
}

const meanAccepted = (epochs: EpochResult[]): number =>
  epochs.reduce((sum, epoch) => sum + epoch._accepted, 0) / epochs.length;

/**
 * Some servers refuse a part of all calls, however slowly they come. To slow down for each refusal
 * would bring the pace to nothing, so the last rounds are asked whether it has helped.
 */
export class EpochHistory {
  #epochs: EpochResult[] = [];

  /** Counts a round that has ended. Gives the pace to go back to, or 0 if there is no cause. */
  _add(rate: number, accepted: number): number {
    const epochs = this.#epochs;
    epochs.push({ _rate: rate, _accepted: accepted });
    if (epochs.length > MAX_EPOCHS) epochs.shift();
    const faster = epochs
      .slice(0, -RECENT_EPOCHS)
      .filter((epoch) => epoch._rate > MUCH_FASTER * rate);
    // A round of one call is only its probe, which shows that the pace was really too fast.
    if (faster.length < 3 || faster.filter((epoch) => epoch._accepted > 1).length < 2) return 0;
    const before = meanAccepted(faster);
    if (before < 1.5 || meanAccepted(epochs.slice(-RECENT_EPOCHS)) > 1.3 * before) return 0;
    this.#epochs = [];
    return Math.min(MAX_RISE * rate, 2 * Math.max(...faster.map((epoch) => epoch._rate)));
  }
}
