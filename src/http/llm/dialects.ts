// What the events of each model API's stream mean, as that provider's SDK reads them. The rules
// that act on this are in answer-progress.ts and inspect-response.ts. To support another API, add
// it to the table.
import { getProperty, isObject } from '../../engine/index.js';

/** One of the answers that a stream carries side by side, and whether this event finishes it. */
export type AnswerState = readonly [index: unknown, isFinished: boolean];

/** Each `event` is the parsed data of a server-sent event, and may have any shape. */
export interface Dialect {
  /** Whether a stream that begins with this event looks like this dialect. */
  _begins(event: unknown): boolean;
  /** Whether this event, or the request's path, leaves no doubt. Other APIs may look alike. */
  _isCertain(event: unknown, path: string): boolean;
  /** Whether the event is known to hold nothing that a caller would act on. */
  _isPreamble(event: unknown): boolean;
  /** The error that the event reports, if the dialect has a form of its own for that. */
  _errorIn?(event: unknown): unknown;
  /** The answers that the event is about. A stream is whole when all its answers are finished. */
  _answersIn(event: unknown): AnswerState[];
}

const at = (value: unknown, ...path: string[]): unknown => path.reduce(getProperty, value);

function listAt(value: unknown, ...path: string[]): unknown[] {
  const list = at(value, ...path);
  return Array.isArray(list) ? list : [];
}

const isOneOf = (value: unknown, ...names: string[]): boolean => names.includes(value as string);

/** Whether every field, apart from the `labels`, is absent, an empty string or an empty list. */
const isBlank = (value: unknown, ...labels: string[]): boolean =>
  isObject(value)
    ? Object.entries(value).every(
        ([key, field]) => labels.includes(key) || !(Array.isArray(field) ? field.length : field),
      )
    : !value;

const OPENAI_RESPONSES: Dialect = {
  _begins: (event) =>
    isOneOf(
      at(event, 'type'),
      'response.created',
      'response.queued',
      'response.in_progress',
      'response.failed',
    ),
  _isCertain: () => true,
  _isPreamble(event) {
    switch (at(event, 'type')) {
      case 'response.created':
      case 'response.queued':
      case 'response.in_progress':
        // A background job goes on without its stream, and the caller needs its id.
        return !at(event, 'response', 'background');
      case 'response.output_item.added':
        // Any other item is a tool call, which the provider may be running already.
        return isOneOf(at(event, 'item', 'type'), 'message', 'reasoning');
      case 'response.output_item.done':
        // Reasoning that the caller may read has come in earlier events.
        return at(event, 'item', 'type') === 'reasoning';
      case 'response.content_part.added':
      case 'response.reasoning_summary_part.added':
        return isBlank(at(event, 'part'), 'type');
      case 'response.output_text.delta':
        return at(event, 'delta') === '';
      default:
        return false;
    }
  },
  _errorIn: (event) =>
    at(event, 'type') === 'response.failed' && (at(event, 'response', 'error') ?? {}),
  _answersIn: (event) => [
    [
      0,
      isOneOf(at(event, 'type'), 'response.completed', 'response.incomplete') ||
        isOneOf(at(event, 'response', 'status'), 'completed', 'incomplete', 'cancelled', 'failed'),
    ],
  ],
};

/** Also the older completions API, whose choices have `text` in place of `delta`. */
const OPENAI_CHAT: Dialect = {
  _begins: (event) => Array.isArray(at(event, 'choices')),
  _isCertain: (event, path) =>
    isOneOf(at(event, 'object'), 'chat.completion.chunk', 'text_completion') ||
    path.endsWith('/chat/completions'),
  // Azure begins with a chunk that has no choices, and adds filter results to the others.
  _isPreamble: (event) =>
    Array.isArray(at(event, 'choices')) &&
    listAt(event, 'choices').every(
      (choice) =>
        isBlank(choice, 'index', 'delta', 'logprobs', 'content_filter_results') &&
        isBlank(at(choice, 'delta'), 'role'),
    ),
  // Gateways report the failure of the provider behind them in a choice.
  _errorIn: (event) =>
    listAt(event, 'choices')
      .map((choice) => at(choice, 'error') ?? (at(choice, 'finish_reason') === 'error' && {}))
      .find(Boolean),
  // A spoken answer may end with its audio's expiry, and no reason.
  _answersIn: (event) =>
    listAt(event, 'choices').map((choice) => [
      at(choice, 'index') ?? 0,
      !!(at(choice, 'finish_reason') ?? at(choice, 'delta', 'audio', 'expires_at')),
    ]),
};

const ANTHROPIC: Dialect = {
  _begins: (event) => at(event, 'type') === 'message_start' && isObject(at(event, 'message')),
  _isCertain: (event, path) =>
    at(event, 'message', 'type') === 'message' || path.endsWith('/v1/messages'),
  _isPreamble(event) {
    switch (at(event, 'type')) {
      case 'message_start':
        return !listAt(event, 'message', 'content').length;
      case 'content_block_start':
        // The start of a tool call has its name, and so is not blank.
        return isBlank(at(event, 'content_block'), 'type');
      case 'content_block_delta':
        return isBlank(at(event, 'delta'), 'type');
      default:
        // With no output before it, this ends an empty block.
        return at(event, 'type') === 'content_block_stop';
    }
  },
  _answersIn: (event) => [
    [0, at(event, 'type') === 'message_stop' || !!at(event, 'delta', 'stop_reason')],
  ],
};

const isPromptBlocked = (event: unknown): boolean => !!at(event, 'promptFeedback', 'blockReason');

const GEMINI: Dialect = {
  _begins: (event) => Array.isArray(at(event, 'candidates')) || !!at(event, 'usageMetadata'),
  _isCertain: (event, path) =>
    !!(at(event, 'modelVersion') ?? at(event, 'usageMetadata')) ||
    path.endsWith(':streamGenerateContent'),
  _isPreamble: (event) =>
    GEMINI._begins(event) &&
    !isPromptBlocked(event) &&
    listAt(event, 'candidates').every(
      (candidate) =>
        isBlank(candidate, 'index', 'content', 'safetyRatings') &&
        isBlank(at(candidate, 'content'), 'role', 'parts') &&
        listAt(candidate, 'content', 'parts').every((part) => isBlank(part, 'thought')),
    ),
  _answersIn: (event) =>
    isPromptBlocked(event)
      ? [[0, true]]
      : listAt(event, 'candidates').map((candidate) => [
          at(candidate, 'index') ?? 0,
          !!at(candidate, 'finishReason'),
        ]),
};

export const DIALECTS: readonly Dialect[] = [OPENAI_RESPONSES, OPENAI_CHAT, ANTHROPIC, GEMINI];

/** In any dialect, an event with one of these names or types only keeps the connection open. */
export const KEEP_ALIVE_EVENTS: readonly unknown[] = ['ping', 'keepalive'];

/** OpenAI's last event. Gateways add it to other dialects too. */
export const DONE_EVENT = '[DONE]';
