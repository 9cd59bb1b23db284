// Clients and SDKs wrap the error that matters in errors of their own, each under another field. An
// error's cause chain is the error and all that it wraps, walked breadth first. The outermost error
// that says anything decides, because it was made with the most knowledge.
import { getProperty, isLocalRejection } from '../engine/index.js';

/** Where clients keep the error that they wrap. */
const CAUSE_FIELDS = [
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
const MAX_CHAIN_LENGTH = 1000;

/** A property that ought to be a string, or `''`. */
export function textIn(holder: unknown, key: string): string {
  const value = getProperty(holder, key);
  return typeof value === 'string' ? value : '';
}

/**
 * The chain ends at one of our own rejections, whose `cause` is the failure of an earlier request.
 */
const isOwnRejection = (error: unknown): boolean =>
  isLocalRejection(error) || getProperty(error, 'code') === 'LORIKEET_NOT_REPEATABLE';

/** The errors that this one wraps directly. */
export function directCausesOf(error: unknown): unknown[] {
  if (isOwnRejection(error)) return [];
  // Only for Supabase's functions is `context` the response or the failure.
  const keys = textIn(error, 'name').startsWith('Functions') ? ['context'] : CAUSE_FIELDS;
  return keys.flatMap((key) => getProperty(error, key) ?? []);
}

/** An error and all that it wraps, outermost first and each once. */
export function causeChainOf(error: unknown, causesOf = directCausesOf): unknown[] {
  const chain = new Set([error]);
  for (const link of chain) {
    for (const inner of causesOf(link)) {
      if (chain.size < MAX_CHAIN_LENGTH) chain.add(inner);
    }
  }
  return [...chain];
}

/** The first thing that `read` finds in the cause chain, from the outside in. */
export function findInCauseChain<T>(
  error: unknown,
  read: (link: unknown) => T | undefined,
): T | undefined {
  for (const link of causeChainOf(error)) {
    const found = read(link);
    if (found !== undefined) return found;
  }
  return undefined;
}

/** The first true or false that `classify` gives in the cause chain. If it gives neither, false. */
export const classifyCauseChain = (
  error: unknown,
  classify: (link: unknown) => boolean | undefined,
): boolean => findInCauseChain(error, (link) => !isOwnRejection(link) && classify(link)) ?? false;
