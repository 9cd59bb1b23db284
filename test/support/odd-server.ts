import { gzipSync } from 'node:zlib';
import { cut, drop, hang, reply, reset, stall } from '../http/support.js';
import { serve } from './server.js';

/** Answers with these bytes, which need not be valid HTTP, and closes the connection. */
const raw =
  (...lines) =>
  (request) =>
    request.socket.end(lines.join('\r\n'), 'latin1');

/** Responses that end by themselves, by their path. */
const ENDING = {
  '/ok': reply(200, { 'content-type': 'text/plain' }, 'fine'),
  '/empty': reply(200),
  '/json': reply(200, { 'content-type': 'application/json' }, '{"a":1}'),
  '/bad-json': reply(200, { 'content-type': 'application/json' }, '{"a":'),
  '/bom': reply(200, {}, '\ufeff{"a":1}'),
  '/large': reply(200, {}, 'x'.repeat(300_000)),
  '/204': reply(204),
  '/304': reply(304, { etag: '"a"' }),
  '/404': reply(404, {}, '{"why":"gone"}'),
  '/429': reply(429, { 'retry-after': '1' }),
  '/503': reply(503, {}, 'busy'),
  '/999': reply(999, {}, 'odd'),
  '/cookies': reply(200, { 'Set-Cookie': ['a=1', 'b=2'], 'X-Many': ['1', '2'], 'X-Latin': 'é' }),
  '/gzip': reply(200, { 'content-encoding': 'gzip' }, gzipSync('plain')),
  '/bad-gzip': reply(200, { 'content-encoding': 'gzip' }, 'plain'),
  '/odd-coding': reply(200, { 'content-encoding': 'UTF-8' }, 'plain'),
  '/redirect': reply(302, { location: '/ok' }),
  '/loop': reply(302, { location: '/loop' }),
  '/no-location': reply(302),
  '/hints'(_request, response) {
    response.writeEarlyHints({ link: '</a.css>; rel=preload' });
    response.end('after hints');
  },
  '/trailers'(_request, response) {
    response.writeHead(200, { trailer: 'x-sum' }).write('a');
    response.addTrailers({ 'X-Sum': '97' });
    response.end();
  },
  '/no-reason': raw('HTTP/1.1 200', 'connection: close', 'content-length: 1', '', 'a'),
  '/until-close': raw('HTTP/1.0 200 OK', 'constructor: a', '', 'all of it'),
  '/not-http': raw('hello', ''),
  '/cut': cut,
  '/drop': drop,
  '/reset': reset,
};

export const ODD_PATHS = Object.keys(ENDING);

const ROUTES = { ...ENDING, '/hang': hang, '/stall': stall };

/** A multipart boundary is random, and so is the length of a body that holds it. */
function withoutBoundary({ method, url, headers, body }) {
  const boundary = /boundary=(.+)/.exec(headers['content-type'] ?? '')?.[1];
  const hide = (text) => (boundary ? text.replaceAll(boundary, 'BOUNDARY') : text);
  const varying = boundary && {
    'content-type': hide(headers['content-type']),
    'content-length': 0,
  };
  return { method, url, headers: { ...headers, ...varying }, body: hide(body.toString('latin1')) };
}

/**
 * A server for comparing two clients. `takeSeen()` gives the requests since it was last called, in a
 * form that is the same from run to run. An unknown path gets `/ok`'s response.
 */
export async function serveOddly() {
  const { url, requests } = await serve((request, response) => {
    response.sendDate = false;
    (ROUTES[request.url] ?? ROUTES['/ok'])(request, response);
  });
  return { url, requests, takeSeen: () => requests.splice(0).map(withoutBoundary) };
}
