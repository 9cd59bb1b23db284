/**
 * The extra keys that go with each kind of state. The first always holds the receipts (see
 * script.ts). A bulkhead's second is its waitlist, and a token bucket's says since when the bucket
 * has not been full.
 *
 * In Redis Cluster, all the keys of a script must be in one hash slot. The usual way, a `{hash
 * tag}`, would rename the keys that are already stored. Instead, each word here has the same length
 * and CRC16 as its kind, which gives the same slot under any prefix and any name. That is what the
 * odd letters are for, so do not change them.
 */
const COMPANION_KINDS = {
  bulkhead: ['rcb-ace6', 'waitdqqr'],
  cache: ['rcbju'],
  circuit: ['rc-fapk'],
  'sliding-window': ['receipts-waqur'],
  'token-bucket': ['receipt-ekzw', 'drained-aty7'],
} as const;

export type ScriptKeys = [state: string, receipts: string, ...others: string[]];

export function keysFor(
  prefix: string,
  kind: keyof typeof COMPANION_KINDS,
  name: string,
): ScriptKeys {
  // UTF-8 turns every lone surrogate into U+FFFD, so different names would share a key unless these
  // were escaped.
  const escapedName = name.replace(
    /[\p{Surrogate}\uFFFD]/gu,
    (unit) => `\uFFFD${unit.charCodeAt(0).toString(16)}`,
  );
  const kinds = [kind, ...COMPANION_KINDS[kind]];
  return kinds.map((word) => `${prefix}lorikeet:v1:${word}:${escapedName}`) as ScriptKeys;
}

export const randomId = (): string =>
  Array.from(crypto.getRandomValues(new Uint32Array(2)), (n) => n.toString(36)).join('');
