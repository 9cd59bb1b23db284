import { isLocalRejection } from '../engine/errors.js';
import { getProperty } from '../engine/outcome.js';

/** Where clients keep the error that they wrap. */
const WRAPPED = [
  'cause',
  'lastError', // The Vercel AI SDK, whose `errors` begin with the oldest.
  'errors',
  'error', // A parsed body, or a result such as `{ data, error }`
  'detail', // Stripe
  'original', // Slack, Sequelize
  'originalError', // Supabase
  'driverError', // TypeORM
  'networkError', // Apollo, urql
];

/** A getter can make up a new cause each time that it is read. */
const MOST_LAYERS = 1000;

/** A property that ought to be a string, or `''`. */
export function textIn(holder: unknown, key: string): string {
  const value = getProperty(holder, key);
  return typeof value === 'string' ? value : '';
}

/** A refusal of ours is final, and its cause tells of an earlier request. */
const isOurRefusal = (error: unknown): boolean =>
  isLocalRejection(error) || getProperty(error, 'code') === 'LORIKEET_NOT_REPEATABLE';

/** What this very error wraps. */
export function wrappedBy(error: unknown): unknown[] {
  if (isOurRefusal(error)) return [];
  // Only for Supabase's functions is `context` the response or the failure.
  const keys = textIn(error, 'name').startsWith('Functions') ? ['context'] : WRAPPED;
  return keys.flatMap((key) => getProperty(error, key) ?? []);
}

/** An error and all that it wraps, outermost first and each once. */
export function layersOf(error: unknown, inside = wrappedBy): unknown[] {
  const layers = new Set([error]);
  for (const layer of layers) {
    for (const inner of inside(layer)) {
      if (layers.size < MOST_LAYERS) layers.add(inner);
    }
  }
  return [...layers];
}

/** What `read` finds in the outermost layer in which it finds anything. */
export function findInLayers<T>(
  error: unknown,
  read: (layer: unknown) => T | undefined,
): T | undefined {
  for (const layer of layersOf(error)) {
    const found = read(layer);
    if (found !== undefined) return found;
  }
  return undefined;
}

/** The verdict on the outermost layer on which `judge` has one. With none, it is no. */
export const judgeLayers = (
  error: unknown,
  judge: (layer: unknown) => boolean | undefined,
): boolean => findInLayers(error, (layer) => !isOurRefusal(layer) && judge(layer)) ?? false;
