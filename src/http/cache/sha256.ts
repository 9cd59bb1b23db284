// SHA-256 (FIPS 180-4). `crypto.subtle` is asynchronous, which a cache's key cannot be, and is
// missing from React Native and from pages served over plain HTTP.

let constants: { readonly _initial: Int32Array; readonly _rounds: Int32Array } | undefined;

/**
 * The standard defines the constants as the fractional parts of the square and cube roots of the
 * first primes.
 */
function makeConstants(): NonNullable<typeof constants> {
  const primes: number[] = [];
  for (let n = 2; primes.length < 64; n++) if (primes.every((prime) => n % prime)) primes.push(n);
  const fraction = (root: number): number => (root % 1) * 2 ** 32;
  return {
    _initial: Int32Array.from(primes.slice(0, 8), (prime) => fraction(Math.sqrt(prime))),
    _rounds: Int32Array.from(primes, (prime) => fraction(Math.cbrt(prime))),
  };
}

const rotate = (word: number, bits: number): number => (word >>> bits) | (word << (32 - bits));

/** Pads the text to whole 64-byte blocks: its bytes, a one bit, zeros, and its length in bits. */
function pad(text: string): DataView {
  const bytes = new TextEncoder().encode(text);
  const padded = new Uint8Array(Math.ceil((bytes.length + 9) / 64) * 64);
  padded.set(bytes);
  padded[bytes.length] = 0x80;
  const view = new DataView(padded.buffer);
  view.setUint32(padded.length - 8, bytes.length / 2 ** 29);
  view.setUint32(padded.length - 4, bytes.length * 8);
  return view;
}

type State = [number, number, number, number, number, number, number, number];

/** The SHA-256 digest of `text`, in hex. */
export function sha256(text: string): string {
  const { _initial: initial, _rounds: rounds } = (constants ??= makeConstants());
  const message = pad(text);
  const schedule = new Int32Array(64);
  const word = (index: number): number => schedule[index] as number;
  let state = [...initial] as State;
  for (let block = 0; block < message.byteLength; block += 64) {
    let [a, b, c, d, e, f, g, h] = state;
    for (let t = 0; t < 64; t++) {
      if (t < 16) schedule[t] = message.getInt32(block + 4 * t);
      else {
        const far = word(t - 15);
        const near = word(t - 2);
        const sigma0 = rotate(far, 7) ^ rotate(far, 18) ^ (far >>> 3);
        const sigma1 = rotate(near, 17) ^ rotate(near, 19) ^ (near >>> 10);
        schedule[t] = word(t - 16) + sigma0 + word(t - 7) + sigma1;
      }
      const choice = (e & f) ^ (~e & g);
      const majority = (a & b) ^ (a & c) ^ (b & c);
      const sum0 = rotate(a, 2) ^ rotate(a, 13) ^ rotate(a, 22);
      const sum1 = rotate(e, 6) ^ rotate(e, 11) ^ rotate(e, 25);
      const mixed = h + sum1 + choice + (rounds[t] as number) + word(t);
      h = g;
      g = f;
      f = e;
      e = (d + mixed) | 0;
      d = c;
      c = b;
      b = a;
      a = (mixed + sum0 + majority) | 0;
    }
    state = [a, b, c, d, e, f, g, h].map((value, i) => (value + (state[i] as number)) | 0) as State;
  }
  return state.map((value) => (value >>> 0).toString(16).padStart(8, '0')).join('');
}
