/**
 * V8 hashes a string of more than 16,383 characters by its length alone, so in a plain `Map` all
 * such keys of one length collide.
 */
const CHUNK_LENGTH = 16_000;

/**
 * A map that stays fast with keys of any length. A long key is split into chunks that are short
 * enough to be hashed properly, and looked up through nested maps, as in a trie.
 */
export class KeyMap<Value> {
  readonly #short = new Map<string, Value>();
  readonly #byFirstChunk = new Map<string, KeyMap<Value>>();

  _get(key: string): Value | undefined {
    if (key.length <= CHUNK_LENGTH) return this.#short.get(key);
    return this.#byFirstChunk.get(key.slice(0, CHUNK_LENGTH))?._get(key.slice(CHUNK_LENGTH));
  }

  /** With no value, deletes the key. */
  _set(key: string, value?: Value): void {
    if (key.length <= CHUNK_LENGTH) {
      if (value) this.#short.set(key, value);
      else this.#short.delete(key);
      return;
    }
    const chunk = key.slice(0, CHUNK_LENGTH);
    const rest = this.#byFirstChunk.get(chunk) ?? new KeyMap();
    rest._set(key.slice(CHUNK_LENGTH), value);
    if (rest.#short.size || rest.#byFirstChunk.size) this.#byFirstChunk.set(chunk, rest);
    else this.#byFirstChunk.delete(chunk);
  }
}
