// Puts whatwg-fetch in the place of Node's fetch, over jsdom's XMLHttpRequest. That is how React
// Native and many Jest setups have it: with no body streams, and no `redirected`.
import { createRequire } from 'node:module';
import { JSDOM, VirtualConsole } from 'jsdom';

// jsdom would print every failed request.
const dom = new JSDOM('', { url: 'http://127.0.0.1/', virtualConsole: new VirtualConsole() });

for (const name of [
  'XMLHttpRequest',
  'Blob',
  'File',
  'FileReader',
  'FormData',
  'URLSearchParams',
]) {
  globalThis[name] = dom.window[name];
}

const polyfill = createRequire(import.meta.url)('whatwg-fetch');
const { Headers, Request, Response } = polyfill;

Object.assign(globalThis, {
  Headers,
  Request,
  Response,
  fetch(input, init) {
    // Each request is made from its server's own origin, since the servers know nothing of CORS.
    dom.window._origin = new URL(input.url ?? input).origin;
    return polyfill.fetch(input, init);
  },
});
