const MAX_EPOCHS = 24;

/** This many of the latest epochs are compared with earlier ones that ran much faster. */
const RECENT_EPOCHS = 4;
const MUCH_FASTER = 2.5;

/**
 * The most by which the rate is multiplied, since the faster epochs may only have been spending
 * quota that had built up.
 */
const MAX_RISE = 6;

interface EpochResult {
  readonly _rate: number;
  readonly _accepted: number;
}

const meanAccepted = (epochs: EpochResult[]): number =>
  epochs.reduce((sum, epoch) => sum + epoch._accepted, 0) / epochs.length;

/**
 * Checks whether slowing down has made refusals rarer. Some servers refuse a share of all calls,
 * however slowly they come, and slowing down for each refusal would bring the rate to nothing.
 *
 * An epoch is the time from one pause to the next. Under a real quota, a much lower rate gets more
 * calls accepted in each. If the latest epochs are hardly longer, in calls, than much faster ones
 * were, the rate is not the cause and should go back up.
 */
export class EpochHistory {
  #epochs: EpochResult[] = [];

  /**
   * Records an epoch that has ended. Returns the rate to go back up to, or 0 if there is no reason.
   */
  _add(rate: number, accepted: number): number {
    const epochs = this.#epochs;
    epochs.push({ _rate: rate, _accepted: accepted });
    if (epochs.length > MAX_EPOCHS) epochs.shift();
    const faster = epochs
      .slice(0, -RECENT_EPOCHS)
      .filter((epoch) => epoch._rate > MUCH_FASTER * rate);
    // An epoch in which only the probe was accepted shows that its rate really was too high.
    if (faster.length < 3 || faster.filter((epoch) => epoch._accepted > 1).length < 2) return 0;
    const before = meanAccepted(faster);
    if (before < 1.5 || meanAccepted(epochs.slice(-RECENT_EPOCHS)) > 1.3 * before) return 0;
    this.#epochs = [];
    return Math.min(MAX_RISE * rate, 2 * Math.max(...faster.map((epoch) => epoch._rate)));
  }
}
