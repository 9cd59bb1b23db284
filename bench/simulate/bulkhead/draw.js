import { seeded } from '../random.js';

/** Ways to draw from one seeded stream. `between` gives each order of magnitude the same chance. */
export function drawsOf(seed) {
  const random = seeded(seed);
  return {
    chance: (share) => random() < share,
    evenly: (low, high) => low + (high - low) * random(),
    between: (low, high) => low * (high / low) ** random(),
    oneOf: (choices) => choices[Math.floor(random() * choices.length)],
  };
}

/** The seeds of `count` scenarios. No two values of `--seed` share one. */
export const scenarioSeeds = (seed, count) =>
  Array.from({ length: count }, (_, i) => seed * 10_000 + i);

/** Joins those parts of a description that apply. */
export const describe = (...parts) => parts.filter(Boolean).join('; ');
