/**
 * A fast 32-bit multiplicative hash, which is not cryptographic. `crypto.subtle` is not used
 * because it is asynchronous, and is missing from React Native and from pages served over plain
 * HTTP.
 */
export function digest(text: string, salt: number): string {
  let hash = salt;
  for (let i = 0; i < text.length; i++) {
    hash = Math.imul(hash ^ text.charCodeAt(i), 0x9e3779b1);
    hash = (hash ^ (hash >>> 15)) + salt;
  }
  return (hash >>> 0).toString(16).padStart(8, '0');
}
