// What each model provider puts on the wire.
export const data = (payload) => `data: ${JSON.stringify(payload)}\n\n`;
export const event = (payload) => `event: ${payload.type}\n${data(payload)}`;
export const chunk = (choice) =>
  data({ id: 'a', object: 'chat.completion.chunk', choices: [{ index: 0, ...choice }] });
export const candidate = (fields) => data({ candidates: [fields], modelVersion: 'local' });

const usage = { input_tokens: 1, output_tokens: 1 };
const message = { id: 'a', type: 'message', role: 'assistant', model: 'local', usage };
const response = { id: 'a', object: 'response', created_at: 1, model: 'local', output: [] };
const item = { id: 'm', type: 'message', role: 'assistant', content: [] };
const place = { item_id: 'm', output_index: 0, content_index: 0 };
const textPart = (text) => ({ type: 'output_text', text, annotations: [] });
const content = (text) => ({ role: 'model', parts: [{ text }] });

export const OPENAI = {
  answer: (text) => ({
    choices: [{ index: 0, message: { role: 'assistant', content: text }, finish_reason: 'stop' }],
  }),
  opening: chunk({ delta: { role: 'assistant', content: '', refusal: null }, finish_reason: null }),
  token: (text) => chunk({ delta: { content: text } }),
  closing: `${chunk({ delta: {}, finish_reason: 'stop' })}data: [DONE]\n\n`,
  errorEvent: data({ error: { type: 'server_error', message: 'Overloaded' } }),
  spent: {
    status: 429,
    body: {
      error: { type: 'insufficient_quota', code: 'insufficient_quota', message: 'No credit' },
    },
  },
};

export const responseFailed = (code) =>
  event({
    type: 'response.failed',
    sequence_number: 9,
    response: { ...response, status: 'failed', error: { code, message: 'Overloaded' } },
  });

export const RESPONSES = {
  answer: (text) => ({
    ...response,
    status: 'completed',
    error: null,
    output: [{ ...item, content: [textPart(text)] }],
    usage,
  }),
  opening:
    event({ type: 'response.created', response: { ...response, status: 'in_progress' } }) +
    event({ type: 'response.in_progress', response: { ...response, status: 'in_progress' } }) +
    event({ type: 'response.output_item.added', output_index: 0, item }) +
    event({ type: 'response.content_part.added', ...place, part: textPart('') }),
  token: (delta) => event({ type: 'response.output_text.delta', ...place, delta }),
  closing: event({
    type: 'response.completed',
    response: { ...response, status: 'completed', usage },
  }),
  errorEvent: responseFailed('server_error'),
  spent: OPENAI.spent,
};

export const ANTHROPIC = {
  answer: (text) => ({ ...message, content: [{ type: 'text', text }], stop_reason: 'end_turn' }),
  opening:
    event({ type: 'message_start', message: { ...message, content: [] } }) +
    event({ type: 'content_block_start', index: 0, content_block: { type: 'text', text: '' } }),
  token: (text) =>
    event({ type: 'content_block_delta', index: 0, delta: { type: 'text_delta', text } }),
  closing:
    event({ type: 'content_block_stop', index: 0 }) +
    event({ type: 'message_delta', delta: { stop_reason: 'end_turn' }, usage }) +
    event({ type: 'message_stop' }),
  errorEvent: event({ type: 'error', error: { type: 'overloaded_error', message: 'Overloaded' } }),
  spent: {
    status: 402,
    body: { type: 'error', error: { type: 'billing_error', message: 'No credit' } },
  },
};

export const GEMINI = {
  answer: (text) => ({ candidates: [{ content: content(text), finishReason: 'STOP' }] }),
  opening: candidate({ content: content('') }),
  token: (text) => candidate({ content: content(text) }),
  closing: candidate({ content: content(''), finishReason: 'STOP' }),
  errorEvent: data({ error: { code: 503, status: 'UNAVAILABLE', message: 'Overloaded' } }),
  // As a gateway in front of Gemini might answer.
  spent: { status: 402, body: { error: { code: 402, message: 'No credit' } } },
};

export const retryInfo = (retryDelay) => ({
  error: {
    code: 429,
    status: 'RESOURCE_EXHAUSTED',
    details: [
      { '@type': 'type.googleapis.com/google.rpc.QuotaFailure', violations: [] },
      { '@type': 'type.googleapis.com/google.rpc.RetryInfo', retryDelay },
    ],
  },
});
