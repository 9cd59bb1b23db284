import { CancelScope, ignore, startTimer, waitFor, type CancelToken } from '../../engine/index.js';
import { readBody } from '../../faults/response-copy.js';

/** How long a failed attempt waits for the rest of a recording. */
const RECORDING_GRACE_MS = 100;

/**
 * Records a `Request`'s body while the first attempt sends it, so that a later attempt can send it
 * again. Reading it all beforehand would delay a slow upload, and a body that proved too large to
 * keep would then have lost its `Content-Length`.
 */
export class BodyRecorder {
  /** The whole body, once it has been read, if it is within the limit. `null` if there is none. */
  _body: Blob | null | undefined;
  readonly #scope = new CancelScope();
  #reading: Promise<unknown> | undefined;

  constructor(request: Request, maxBytes: number) {
    this.#reading = this.#read(request, maxBytes)
      // The attempt reads the same body, and reports what is wrong with it.
      .catch(ignore)
      .finally(() => (this.#reading = undefined));
  }

  async #read(request: Request, maxBytes: number): Promise<void> {
    // Only the clone's `body` is touched. On Deno, accessing a request's `body` makes it lose its
    // `Content-Length`.
    const clone = request.clone();
    if (clone.body === null) {
      this._body = null;
      return;
    }
    const body = await readBody(clone, maxBytes, this.#scope);
    if ('getReader' in body) body.cancel().catch(ignore);
    // A `Blob`, because Node's fetch cannot follow a 307 redirect when the body is a byte array.
    else if (body.length <= maxBytes) this._body = new Blob([body]);
  }

  /** Waits briefly for the recording to finish, since an attempt may fail before it does. */
  async _waitForRecording(scope: CancelToken | undefined): Promise<void> {
    const reading = this.#reading;
    if (!reading) return;
    await waitFor<undefined>(scope, (resolve) => {
      const stop = startTimer(RECORDING_GRACE_MS, () => resolve(undefined));
      void reading.then(stop).then(() => resolve(undefined));
      return stop;
    }).catch(ignore);
  }

  _stop(): void {
    if (this.#reading) this.#scope._abort(undefined);
  }
}
