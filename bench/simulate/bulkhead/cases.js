// Three particular servers that are known to fool a limit. Each is a story for a given seed.

/** Long streams with a quick first item. Their slots add up long before any of them ends. */
export const longStreams = (seed) => ({
  ...{ seed, perSecond: 5, ms: 300_000, shape: 'narrow', meanMs: 20, streamMs: 60_000 },
  timing: 'lasting',
});

const slower = (seed, story) => ({ seed, change: 'slower', ...story });

/** Servers of endless capacity that become slower, by name. */
export const SLOWDOWNS = {
  'heavy tail, 5 times slower for 30% of each period': (seed) =>
    slower(seed, {
      ...{ perSecond: 200, ms: 120_000, shape: 'heavy tail', meanMs: 100, factor: 5 },
      ...{ timing: 'periodic', periods: 6, duty: 0.3 },
    }),
  'exponential, 3 times slower for good': (seed) =>
    slower(seed, {
      ...{ perSecond: 200, ms: 120_000, shape: 'exponential', meanMs: 100, factor: 3 },
      timing: 'lasting',
    }),
  'model-like, 2.5 times slower for good': (seed) =>
    slower(seed, {
      ...{ perSecond: 10, ms: 1_200_000, shape: 'model-like', meanMs: 5_000, factor: 2.5 },
      timing: 'lasting',
    }),
};

/** With exponential service times, some responses are fast however overloaded the server is. */
export const thrashing = (seed) => ({
  ...{ seed, kind: 'thrashes', thrash: 0.5, workers: 20, load: 1.3, onset: 'from the start' },
  ...{ shape: 'exponential', meanMs: 100, networkMs: 1, ms: 120_000 },
});
