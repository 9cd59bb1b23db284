// Providers limit each model separately, so the adaptive rate limit must know which model a request
// is for. This file finds that in the request's path or body.
import {
  CancelScope,
  getProperty,
  hasMethod,
  ignore,
  isThenable,
  startTimer,
  type Awaitable,
} from '../../engine/index.js';
import { readBody } from '../../faults/response-copy.js';
import type { OutgoingRequest } from '../request.js';
import { parseUrl } from '../url.js';

/** Where a path names the model, the provider ignores any in the body. */
const MODEL_PATHS = [
  // Gemini and Vertex AI
  /\/(?:models|tunedModels|endpoints)\/([^/:]+):\w+$/,
  // Azure OpenAI
  /\/deployments\/([^/]+)\//,
  // Amazon Bedrock, whose model may be an ARN with slashes
  /\/model\/(.{1,2048})\/(?:invoke|converse)[\w-]*$/,
];

/**
 * Hugging Face, Replicate and Workers AI. The body comes first here, since Azure AI's
 * `/models/chat/completions` names no model.
 */
const LIKELY_MODEL_PATH = /\/(?:models|ai\/run)\/(.+)/;

/** A `Request`'s body may be a slow stream, and the call is not delayed for longer than this. */
const MAX_BODY_WAIT_MS = 100;

type Model = string | undefined;

/**
 * Gives the request its `_model`. Nothing is read until a policy asks, and then only once.
 * `maxBytes` limits a body that has to be read into memory.
 */
export function attachModel(request: OutgoingRequest, maxBytes: number): void {
  let found: { _model: Awaitable<Model> } | undefined;
  request._model = () => {
    if (found) return found._model;
    const model = modelOf(request, maxBytes);
    const entry = (found = { _model: model });
    if (isThenable(model)) entry._model = model.then((name) => (entry._model = name));
    return entry._model;
  };
}

function modelOf(request: OutgoingRequest, maxBytes: number): Awaitable<Model> {
  const path = parseUrl(request._url())?.pathname ?? '';
  const inPath = MODEL_PATHS.map((pattern) => pattern.exec(path)?.[1]).find(Boolean);
  if (inPath) return inPath;
  const orLikely = (model: unknown): Model =>
    typeof model === 'string' ? model : LIKELY_MODEL_PATH.exec(path)?.[1];
  // Not `_option`: on Deno, accessing a `Request`'s body makes it lose its `Content-Length`.
  const body: unknown = request._options().body ?? undefined;
  const input = request._inputRequest();
  let reading: Promise<unknown>;
  if (body === undefined && input && input.method !== 'GET' && input.method !== 'HEAD') {
    reading = modelInRequest(input, maxBytes);
  } else if (hasMethod(body, 'arrayBuffer') && (body as Blob).size <= maxBytes) {
    reading = (body as Blob).arrayBuffer().then(modelIn);
  } else return orLikely(modelIn(body));
  // The attempt reads the same body, and reports what is wrong with it.
  return reading.then(orLikely, () => orLikely(undefined));
}

async function modelInRequest(request: Request, maxBytes: number): Promise<unknown> {
  const timeLimit = new CancelScope();
  const stopTimer = startTimer(MAX_BODY_WAIT_MS, () => timeLimit._abort(undefined));
  try {
    const body = await readBody(request.clone(), maxBytes, undefined, timeLimit);
    if (!('getReader' in body)) return modelIn(body);
    body.cancel().catch(ignore);
    return undefined;
  } finally {
    stopTimer();
  }
}

/** The `model` field of a form, or at the top level of a JSON object that is text or bytes. */
function modelIn(body: unknown): unknown {
  if (hasMethod(body, 'getAll')) return (body as FormData).get('model');
  try {
    const text = typeof body === 'string' ? body : jsonTextIn(body);
    return text ? getProperty(JSON.parse(text), 'model') : undefined;
  } catch {
    return undefined;
  }
}

/** Bytes are decoded only if they begin as a JSON object does, since they may be a large file. */
function jsonTextIn(body: unknown): string | undefined {
  if (!getProperty(body, 'byteLength')) return undefined;
  const bytes = ArrayBuffer.isView(body)
    ? (body as Uint8Array)
    : new Uint8Array(body as ArrayBuffer);
  const decoder = new TextDecoder();
  return /^\s*($|\{)/.test(decoder.decode(bytes.subarray(0, 64)))
    ? decoder.decode(bytes)
    : undefined;
}
