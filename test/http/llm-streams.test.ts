import fc from 'fast-check';
import { consecutiveFailures, llmFetch, TimeoutRejectedError } from 'lorikeet';
import { describe, expect, it, vi } from 'vitest';
import { track } from '../support/calls.js';
import { tick, useFakeClock } from '../support/clock.js';
import {
  ANTHROPIC,
  candidate,
  chunk,
  data,
  event,
  GEMINI,
  OPENAI,
  responseFailed,
  RESPONSES,
} from './llm-wires.js';
import { drain, slotsTaken } from './transports/support.js';

const API = 'https://api.test';
const POST = { method: 'POST', body: '{}' };
const EARLY_END = 'ERR_STREAM_PREMATURE_CLOSE';
const KEEP_ALIVES = `: wait\n\n${event({ type: 'ping' })}${data({ type: 'keepalive' })}`;
const WIRES = Object.entries({ RESPONSES, OPENAI, ANTHROPIC, GEMINI });

const eventsOf = (body) => new Response(body, { headers: { 'content-type': 'text/event-stream' } });
const quick = (fetch, options?) => llmFetch({ fetch, retry: { delayMs: 0 }, ...options });

/** Makes a call whose attempts get these bodies, in pieces of these sizes, and reads the result. */
async function run(bodies, { sizes = [Infinity], path = '/', init = POST, options = {} } = {}) {
  let sends = 0;
  const fetch = async () => {
    const bytes = Buffer.from(bodies[sends++] ?? bodies.at(-1));
    const pieces = [];
    for (let at = 0; at < bytes.length; at += pieces.at(-1).length)
      pieces.push(bytes.subarray(at, at + sizes[pieces.length % sizes.length]));
    return eventsOf(ReadableStream.from(pieces));
  };
  const { bytes, error } = await drain(await quick(fetch, options)(API + path, init));
  return { text: `${bytes}`, sends, code: error?.code ?? error };
}

describe.each(WIRES)('in the dialect %s', (_name, { opening, token, closing, errorEvent }) => {
  const half = opening + KEEP_ALIVES + token('né 🦜');

  it.each([
    ['a whole answer passes', [half + closing], 1],
    [
      'a failure before any output is retried',
      [opening + KEEP_ALIVES + errorEvent, half + closing],
      2,
    ],
    ['so is one after an empty token', [opening + token('') + errorEvent, half + closing], 2],
    ['an end before any output is retried', [opening, half + closing], 2],
    ['the last failure reaches the caller', [`${opening + errorEvent}data: [DONE]\n\n`], 3],
    ['a failure after output is left to the SDK', [half + errorEvent], 1],
    ['half an answer is an error', [half], 1, EARLY_END],
    ['so is one that ends within an event', [half + closing.slice(0, 30)], 1, EARLY_END],
    ['so is a preamble at every attempt', [opening], 3, EARLY_END],
    ['the last blank line may be missing', [half + closing.trimEnd()], 1],
  ])('%s, however its bytes are split and its lines end', async (_what, bodies, sends, code?) => {
    const sizes = fc.array(fc.integer({ min: 1, max: 200 }), { minLength: 1 });
    const property = fc.asyncProperty(
      sizes,
      fc.constantFrom('\n', '\r\n', '\r'),
      async (cuts, end) => {
        const sent = bodies.map((body) => body.replaceAll('\n', end));
        expect(await run(sent, { sizes: cuts })).toEqual({ text: sent.at(-1), sends, code });
      },
    );
    await fc.assert(property, {
      numRuns: 6,
      examples: [
        [[1], '\r\n'],
        [[Infinity], '\n'],
      ],
    });
  });

  it('half an answer is retried under buffer', async () => {
    const result = await run([half, half + closing], { options: { buffer: true } });
    expect(result).toEqual({ text: half + closing, sends: 2 });
  });
});

const say = (index) => chunk({ index, delta: { content: 'a' } });
const finish = (index, reason = 'stop') => chunk({ index, delta: {}, finish_reason: reason });
const TOOL_CALL = chunk({ delta: { tool_calls: [{ index: 0, function: { name: 'f' } }] } });
const UNTAGGED = data({ choices: [{ delta: { content: 'a' } }] });
const AZURE_OPENING = data({ object: '', choices: [], prompt_filter_results: [{}] });
const itemEvent = (stage, type) => event({ type: `response.output_item.${stage}`, item: { type } });

it.each([
  ['[DONE] with no reason', `${say(0)}data: [DONE]\n\n`],
  ['[DONE] with no space or line break', `${say(0)}data:[DONE]`],
  ['a reason with no [DONE]', say(0) + finish(0)],
  ['a reason and then a chunk without one', say(0) + finish(0) + chunk({ delta: {} })],
  ['a reason for each choice', say(0) + say(1) + finish(1) + finish(0)],
  ['a tool call', TOOL_CALL + finish(0, 'tool_calls')],
  ['an empty answer', OPENAI.opening + finish(0)],
  ['the end of the audio', say(0) + chunk({ delta: { audio: { expires_at: 1 } } })],
  ['a response that ran out of tokens', RESPONSES.opening + event({ type: 'response.incomplete' })],
  [
    'a stop reason with no message_stop',
    ANTHROPIC.opening + event({ type: 'message_delta', delta: { stop_reason: 'end_turn' } }),
  ],
  ['a blocked prompt', data({ promptFeedback: { blockReason: 'SAFETY' }, usageMetadata: {} })],
  ['data on several lines', `${say(0)}data: {"choices":\ndata: [{"finish_reason":"stop"}]}\n\n`],
  ['an unknown dialect', data({ token: 'a' }) + say(0)],
  ['events that are not JSON', 'data: a\n\ndata: null\n\n'],
  ['a dialect that only looks like chat', UNTAGGED],
  ['choices of another kind', data({ choices: ['yes', null, 3] })],
  ['an event too long to follow', `${say(0)}data: ${'x'.repeat(17 * 2 ** 20)}`],
])('a stream passes untouched with %s', async (_name, body) => {
  const { text, ...rest } = await run([body], { sizes: [65_536] });
  expect([text === body, rest]).toEqual([true, { sends: 1 }]);
});

it.each([
  ['one choice of two', say(0) + say(1) + finish(0)],
  ['a tool call', TOOL_CALL],
  ["an answer after Azure's first chunk", AZURE_OPENING + say(0)],
  ['an answer that only its path shows to be chat', UNTAGGED, '/v1/chat/completions'],
  ['a completion', data({ object: 'text_completion', choices: [{ text: 'a', index: 0 }] })],
  ['one candidate of two', candidate({ finishReason: 'STOP' }) + candidate({ index: 1 })],
])('a stream fails if it leaves unfinished %s', async (_name, body, path?) => {
  expect(await run([body], { path })).toEqual({ text: body, sends: 1, code: EARLY_END });
});

it.each([
  ["follows Azure's first chunk", AZURE_OPENING + OPENAI.errorEvent, 3],
  ['is in a choice', OPENAI.opening + chunk({ finish_reason: 'error', error: { code: 502 } }), 3],
  ['is bare JSON', JSON.stringify({ error: { code: 503 } }, null, 2), 3],
  [
    'is an error event of the Responses API',
    RESPONSES.opening + event({ type: 'error', code: 'server_error' }),
    3,
  ],
  [
    'follows hidden reasoning',
    RESPONSES.opening +
      itemEvent('added', 'reasoning') +
      itemEvent('done', 'reasoning') +
      RESPONSES.errorEvent,
    3,
  ],
  [
    'follows long instructions',
    event({ type: 'response.created', response: { instructions: 'x'.repeat(300_000) } }) +
      RESPONSES.errorEvent,
    3,
  ],
  [
    'follows an empty block',
    ANTHROPIC.opening + event({ type: 'content_block_stop', index: 0 }) + ANTHROPIC.errorEvent,
    3,
  ],
  ['blames the request', RESPONSES.opening + responseFailed('invalid_image_url'), 1],
  ['is for spent credit', RESPONSES.opening + responseFailed('insufficient_quota'), 1],
  ['follows a tool call', TOOL_CALL + OPENAI.errorEvent, 1],
  ['follows reasoning text', chunk({ delta: { reasoning_content: 'a' } }) + OPENAI.errorEvent, 1],
  [
    'follows a tool that the provider runs',
    RESPONSES.opening + itemEvent('added', 'mcp_call') + RESPONSES.errorEvent,
    1,
  ],
  [
    'follows an unknown event',
    ANTHROPIC.opening + event({ type: 'new' }) + ANTHROPIC.errorEvent,
    1,
  ],
  [
    'is of a background job',
    event({ type: 'response.created', response: { background: true } }) + RESPONSES.errorEvent,
    1,
  ],
  ['is of a stored job', RESPONSES.opening + RESPONSES.errorEvent, 1, {}],
  ['follows more than is held back', OPENAI.opening.repeat(10_000) + OPENAI.errorEvent, 1],
])('a failure that %s', async (_name, body, sends, init?) => {
  expect(await run([body], { sizes: [16_384], init })).toEqual({ text: body, sends });
});

it('half an answer counts against the circuit', async () => {
  const circuitBreaker = { trip: consecutiveFailures(1) };
  const api = quick(async () => eventsOf(say(0)), { circuitBreaker });
  await drain(await api(API, POST));
  await expect(api(API, POST)).rejects.toMatchObject({ name: 'BrokenCircuitError' });
});

describe('a preamble that no output follows', () => {
  useFakeClock();

  function start(options, init = {}) {
    const streams = [];
    const fetch = async () => {
      const stream = { cancel: vi.fn(), start: (source) => (stream.source = source) };
      streams.push(stream);
      const response = eventsOf(new ReadableStream(stream));
      stream.source.enqueue(Buffer.from(OPENAI.opening));
      return response;
    };
    const api = quick(fetch, options);
    return { streams, api, call: track(api(API, { ...POST, ...init })) };
  }

  it.each([
    ['10 s', {}, 10_000],
    ["half of the attempt's time", { attemptTimeout: 4_000 }, 2_000],
    [
      'half of idleMs, if there is no timeout',
      { attemptTimeout: false, totalTimeout: false, stream: { idleMs: 4_000 } },
      2_000,
    ],
  ])('is passed on after %s, and the answer may come much later', async (_name, options, ms) => {
    const { streams, call } = start(options);
    await tick(ms - 1);
    expect(call.state).toBe('pending');
    await tick(1);
    const reading = track(drain(call.value));
    await tick(3_000);
    streams[0].source.enqueue(Buffer.from(OPENAI.closing));
    streams[0].source.close();
    await tick();
    expect([`${reading.value.bytes}`, streams.length]).toEqual([
      OPENAI.opening + OPENAI.closing,
      1,
    ]);
  });

  it('is a failed attempt once idleMs has passed', async () => {
    const { streams, call } = start({ stream: { idleMs: 500 } });
    await tick(1_510);
    expect(call.error).toBeInstanceOf(TimeoutRejectedError);
    expect(streams.map(({ cancel }) => cancel.mock.calls.length)).toEqual([1, 1, 1]);
  });

  it('ends at an abort, which leaves nothing behind though fetch ignores it', async () => {
    const caller = new AbortController();
    const { streams, call, api } = start({}, { signal: caller.signal });
    await tick(100);
    caller.abort('left');
    await tick();
    expect([call.error, slotsTaken(api.policy), vi.getTimerCount()]).toEqual(['left', 0, 0]);
    expect(streams.map(({ cancel }) => cancel.mock.calls.length)).toEqual([1]);
  });
});
