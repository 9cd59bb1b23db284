// Each model SDK behind one face.
import { createAnthropic } from '@ai-sdk/anthropic';
import { createOpenAI } from '@ai-sdk/openai';
import Anthropic from '@anthropic-ai/sdk';
import { GoogleGenAI } from '@google/genai';
import { generateText, streamText } from 'ai';
import OpenAI from 'openai';
import { ANTHROPIC, GEMINI, OPENAI, RESPONSES } from '../../http/llm-wires.js';

const request = { model: 'local', max_tokens: 9, messages: [{ role: 'user', content: 'Hello' }] };

function openai(settings) {
  const { completions } = new OpenAI({ ...settings, maxRetries: 0 }).chat;
  return {
    ask: async () => (await completions.create(request)).choices[0].message.content,
    async *stream(signal) {
      for await (const each of await completions.create({ ...request, stream: true }, { signal })) {
        if (each.choices[0].delta.content) yield each.choices[0].delta.content;
      }
    },
  };
}

function responses(settings) {
  const api = new OpenAI({ ...settings, maxRetries: 0 }).responses;
  const body = { model: 'local', input: 'Hello' };
  return {
    ask: async () => (await api.create(body)).output_text,
    async *stream(signal) {
      for await (const each of await api.create({ ...body, stream: true }, { signal })) {
        // This SDK hands the event to its caller, and does not throw.
        if (each.type === 'response.failed') throw new Error(each.response.error.message);
        if (each.type === 'response.output_text.delta') yield each.delta;
      }
    },
  };
}

function gemini({ baseURL, apiKey, fetch }) {
  const httpOptions = { baseUrl: baseURL, fetch };
  const { models } = new GoogleGenAI({ apiKey, vertexai: false, httpOptions });
  const body = { model: 'local', contents: 'Hello' };
  return {
    ask: async () => (await models.generateContent(body)).text,
    async *stream(abortSignal) {
      for await (const each of await models.generateContentStream({
        ...body,
        config: { abortSignal },
      })) {
        if (each.text) yield each.text;
      }
    },
  };
}

function anthropic(settings) {
  const { messages } = new Anthropic({ ...settings, maxRetries: 0 });
  return {
    ask: async () => (await messages.create(request)).content[0].text,
    async *stream(signal) {
      for await (const each of await messages.create({ ...request, stream: true }, { signal })) {
        if (each.delta?.text) yield each.delta.text;
      }
    },
  };
}

function vercel(model) {
  const call = { model, prompt: 'Hello', maxOutputTokens: 9, maxRetries: 0 };
  return {
    ask: async () => (await generateText(call)).text,
    async *stream(abortSignal) {
      const { fullStream } = streamText({ ...call, abortSignal, onError: () => undefined });
      for await (const part of fullStream) {
        if (part.type === 'error') throw part.error;
        if (part.type === 'text-delta') yield part.text;
      }
    },
  };
}

/** Each is a name, its provider's wire, and a function of `{ baseURL, apiKey, fetch }`. */
export const SDKS = [
  ['openai', OPENAI, openai],
  ['@anthropic-ai/sdk', ANTHROPIC, anthropic],
  ['ai with OpenAI', OPENAI, (settings) => vercel(createOpenAI(settings).chat('local'))],
  ['ai with Anthropic', ANTHROPIC, (settings) => vercel(createAnthropic(settings)('local'))],
  ["openai's Responses", RESPONSES, responses],
  ['ai with Responses', RESPONSES, (settings) => vercel(createOpenAI(settings).responses('local'))],
  ['@google/genai', GEMINI, gemini],
];
