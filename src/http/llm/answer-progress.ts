import { getProperty } from '../../engine/index.js';
import { DIALECTS, DONE_EVENT, KEEP_ALIVE_EVENTS, type Dialect } from './dialects.js';
import { EventParser, type ServerEvent } from './event-parser.js';
import type { BodyObserver } from './peek-body.js';
import { errorInBody, parseJson } from './provider-errors.js';

/** An event may hold an image. After one longer than this, the stream is no longer followed. */
const MAX_EVENT_LENGTH = 2 ** 24;

/**
 * How far a stream has come. It stays at `'output'` or `'failed'`, whichever it reaches first. Any
 * event that is not understood counts as output.
 */
type Stage = 'no-event' | 'preamble' | 'output' | 'failed';

/** Follows a model's event stream, to tell how it begins and whether it is whole at its end. */
export class AnswerProgress implements BodyObserver {
  _stage: Stage = 'no-event';
  /** The provider's error, at the stage `'failed'`. */
  _error: unknown;
  /** Cleared when the rest of the stream no longer matters. */
  _parser: EventParser | undefined = new EventParser();
  readonly #path: string;
  readonly #dialects: readonly Dialect[];
  #dialect: Dialect | undefined;
  #isCertain = false;
  /** Whether each answer is finished, by its index. */
  readonly #answers = new Map<unknown, boolean>();

  /** A GET reads a stored answer, whose failure or early end a retry would only see again. */
  constructor(method: string, path: string) {
    this.#dialects = method === 'POST' ? DIALECTS : [];
    this.#path = path;
  }

  get _isBeforeOutput(): boolean {
    return this._stage === 'no-event' || this._stage === 'preamble';
  }

  _onText(text: string): void {
    for (const event of this._parser?._push(text) ?? []) this.#onEvent(event);
    if ((this._parser?._heldLength ?? 0) > MAX_EVENT_LENGTH) this.#stop('output');
  }

  _onEnd(): Error | undefined {
    const parser = this._parser;
    if (!parser) return undefined;
    const last = parser._flush();
    // A server may leave out the blank line after its last event.
    const isWhole = last && (last._data === DONE_EVENT || parseJson(last._data));
    if (isWhole && this.#dialect) this.#onEvent(last);
    // An SDK may overlook an error that is not in an event, so the check below still applies.
    if (parser._strayText) {
      const error = errorInBody(parseJson(parser._strayText));
      this.#advance(error ? 'failed' : 'output', error);
    }
    const answers = [...this.#answers.values()];
    const isFinished = answers.length > 0 && answers.every(Boolean);
    if (!this._parser || !this.#isCertain || isFinished) return undefined;
    return Object.assign(new Error('llmFetch: the stream ended before the answer was finished'), {
      code: 'ERR_STREAM_PREMATURE_CLOSE',
    });
  }

  #onEvent({ _name: name, _data: text }: ServerEvent): void {
    if (!this._parser || KEEP_ALIVE_EVENTS.includes(name)) return;
    const event = parseJson(text);
    const type = getProperty(event, 'type');
    if (KEEP_ALIVE_EVENTS.includes(type)) return;
    const dialect = (this.#dialect ??= this.#dialects.find((each) => each._begins(event)));
    const error = [
      getProperty(event, 'error'),
      (name === 'error' || type === 'error') && (event ?? {}),
      dialect?._errorIn?.(event),
    ].find(Boolean);
    // After output, the SDK reports the error itself.
    if (error) this.#stop('failed', error);
    else if (!dialect || text.startsWith(DONE_EVENT)) this.#stop('output');
    else this.#follow(dialect, event);
  }

  #follow(dialect: Dialect, event: unknown): void {
    this.#isCertain ||= dialect._isCertain(event, this.#path);
    if (this._isBeforeOutput) this.#advance(dialect._isPreamble(event) ? 'preamble' : 'output');
    for (const [index, isFinished] of dialect._answersIn(event)) {
      if (!this.#answers.get(index)) this.#answers.set(index, isFinished);
    }
  }

  #advance(stage: Stage, error?: unknown): void {
    if (!this._isBeforeOutput) return;
    this._stage = stage;
    this._error = error;
  }

  #stop(stage: Stage, error?: unknown): void {
    this.#advance(stage, error);
    this._parser = undefined;
  }
}
