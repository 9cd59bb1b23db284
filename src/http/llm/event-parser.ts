export interface ServerEvent {
  readonly _name: string | undefined;
  readonly _data: string;
}

/** Splits text into server-sent events, wherever its pieces begin and end. */
export class EventParser {
  /** The lines that are not in the syntax of events. Gemini sends an error as bare JSON. */
  _strayText = '';
  #line = '';
  /** Whether the last piece ended in a CR, so that an LF next belongs to the same line break. */
  #endedInCr = false;
  #name: string | undefined;
  #data: string | undefined;

  /** How many characters it holds. */
  get _heldLength(): number {
    return this.#line.length + (this.#data?.length ?? 0) + this._strayText.length;
  }

  /** Whether some of an event's data has come, and its end has not. */
  get _isInEvent(): boolean {
    return this.#data !== undefined || this.#line.startsWith('data:');
  }

  /** Gives the events that this piece of text completes. */
  _push(text: string): ServerEvent[] {
    if (!text) return [];
    const lines = text.slice(this.#endedInCr && text.startsWith('\n') ? 1 : 0).split(/\r\n?|\n/);
    this.#endedInCr = text.endsWith('\r');
    lines[0] = this.#line + (lines[0] as string);
    this.#line = lines.pop() as string;
    return lines.flatMap((line) => this.#readLine(line) ?? []);
  }

  /** At the end of the text, gives an event that lacks the blank line after it. It may be cut. */
  _flush(): ServerEvent | undefined {
    return this._push('\r\r')[0];
  }

  #readLine(line: string): ServerEvent | undefined {
    if (!line) return this.#endEvent();
    const [prefix, field] = /^(data|event|id|retry|)(?::|$)/.exec(line) ?? [];
    const value = line.slice(prefix?.length).trim();
    if (field === 'event') this.#name = value;
    else if (field === 'data')
      this.#data = this.#data === undefined ? value : `${this.#data}\n${value}`;
    else if (field === undefined) this._strayText += value;
    return undefined;
  }

  #endEvent(): ServerEvent | undefined {
    const event = this.#data === undefined ? undefined : { _name: this.#name, _data: this.#data };
    this.#name = this.#data = undefined;
    return event;
  }
}
