import { getProperty } from '../engine/index.js';

/** undici's classes answer `instanceof` by these marks, so that its copies recognise each other. */
const ABORT_MARKS = ['UND_ERR', 'UND_ERR_ABORT', 'UND_ERR_ABORTED'];

/** Stands for the error that undici gives to a handler that aborts with no reason. */
export class RequestAbortedError extends Error {
  override readonly name = 'AbortError';
  readonly code = 'UND_ERR_ABORTED';

  constructor() {
    super('Request aborted');
    for (const mark of ABORT_MARKS) {
      Object.defineProperty(this, Symbol.for(`undici.error.${mark}`), { value: true });
    }
  }
}

/** Whether undici, or Node under it, refuses the options or the handler of a dispatch. */
export const isArgumentError = (error: unknown): boolean =>
  /^(UND_ERR_(INVALID_ARG|NOT_SUPPORTED)|ERR_INVALID_(URL|URI|ARG_\w+))$/.test(
    String(getProperty(error, 'code')),
  );
