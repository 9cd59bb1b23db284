// A consumer may drop a stream without closing it, which would hold its slots and its connection
// forever. As a safety net, a `FinalizationRegistry` closes the stream once the object that the
// consumer held has been garbage collected.
/** A stream that can free what it holds when its consumer is gone. */
export interface Abandonable {
  _abandon(): void;
}

interface Registration {
  _stream: Abandonable | undefined;
}

let registry: FinalizationRegistry<Registration> | undefined;

/**
 * Abandons `stream` once `handle` has been garbage collected. `stream` must hold no reference to
 * `handle`, or that never happens.
 *
 * Call the returned function when the stream ends. From then on the stream may hold an error, and
 * an error can keep `handle` alive through its stack trace.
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
