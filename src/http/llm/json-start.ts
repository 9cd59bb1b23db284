import type { BodyObserver } from './peek-body.js';
import { parseJson } from './provider-errors.js';

/** Collects the start of a body that may be JSON, until `_take` is called. */
export class JsonStart implements BodyObserver {
  /** Whether the first value has ended. A body that is a stream of values may go on for long. */
  _isComplete = false;
  #text = '';
  #value: unknown;

  /** Whether the body begins with one of these characters, or has had only white space so far. */
  _mayBegin(characters: string): boolean {
    return characters.includes(this.#text.charAt(0));
  }

  _onText(text: string): void {
    if (this._isComplete) return;
    this.#text += this.#text ? text : text.trimStart();
    if (/[}\]]/.test(text.trimEnd().slice(-1))) this.#value = parseJson(this.#text);
    this._isComplete = this.#value !== undefined || /\}\r?\n\{/.test(text);
  }

  /** The parsed body, if all of it has come. */
  _take(): unknown {
    const value = this.#value;
    this._isComplete = true;
    this.#text = '';
    this.#value = undefined;
    return value;
  }
}
