/** The seed of the published figures for drawn scenarios. It must have no part in tuning. */
export const HELD_OUT_SEED = 501;

/** A repeatable stream of numbers in [0, 1): a 32-bit counter, scrambled. */
export function seeded(seed) {
  const scramble = (n) => {
    n = Math.imul(n ^ (n >>> 16), 0x85ebca6b);
    n = Math.imul(n ^ (n >>> 13), 0xc2b2ae35);
    return (n ^ (n >>> 16)) >>> 0;
  };
  let state = scramble(seed);
  return () => scramble((state = (state + 0x9e3779b9) | 0)) / 2 ** 32;
}

// A distribution is a function from such a stream to a number of milliseconds.

export const exponential = (meanMs) => (random) => -meanMs * Math.log(1 - random());

/** With the default `sigma`, the 99th percentile is 1.8 times the median; with 1, ten times. */
export const logNormal =
  (meanMs, sigma = 0.25) =>
  (random) => {
    const normal = Math.sqrt(-2 * Math.log(1 - random())) * Math.cos(2 * Math.PI * random());
    return meanMs * Math.exp(sigma * normal - sigma ** 2 / 2);
  };

/** Makes a `share` of the draws `factor` times as long. */
export const withOutliers = (distribution, share, factor) => (random) =>
  distribution(random) * (random() < share ? factor : 1);
