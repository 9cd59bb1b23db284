/**
 * For each kind of state, the kinds of the keys that go with it: its receipts first. A script's keys
 * must share a cluster's slot, and a hash tag would move the keys that exist. So each word here has
 * the length and the CRC16 of its kind, which gives the same slot under any prefix and any name.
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
  // UTF-8 turns every lone surrogate into U+FFFD, which would give different names one key.
  const escapedName = name.replace(
    /[\p{Surrogate}\uFFFD]/gu,
    (unit) => `\uFFFD${unit.charCodeAt(0).toString(16)}`,
  );
  const kinds = [kind, ...COMPANION_KINDS[kind]];
  return kinds.map((word) => `${prefix}lorikeet:v1:${word}:${escapedName}`) as ScriptKeys;
}

export const randomId = (): string =>
  Array.from(crypto.getRandomValues(new Uint32Array(2)), (n) => n.toString(36)).join('');
