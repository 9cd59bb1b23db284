/** A stream's inside, which frees what it holds when its consumer is gone. */
export interface Abandonable {
  _abandon(): void;
}

interface Registration {
  _stream: Abandonable | undefined;
}

let registry: FinalizationRegistry<Registration> | undefined;

/**
 * Abandons `stream` once `handle` has been garbage collected. It must not lead back to `handle`.
 * One that has ended may, since an error holds what was on its stack: call the result by then.
 */
export function abandonWhenCollected(handle: object, stream: Abandonable): () => void {
  const registration: Registration = { _stream: stream };
  if (typeof FinalizationRegistry === 'function') {
    registry ??= new FinalizationRegistry(abandon);
    registry.register(handle, registration);
  }
  return () => (registration._stream = undefined);
}

const abandon = (registration: Registration): void => registration._stream?._abandon();
