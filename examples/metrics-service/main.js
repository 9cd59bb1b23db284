// A shop whose dependencies are unreliable, with its policies' metrics at /metrics.
// It listens on loopback, on PORT or else on a free port, until it is stopped.
// traffic.js sends it enough requests to fill the dashboard.
import { once } from 'node:events';
import { createServer } from 'node:http';
import client from 'prom-client';
import { logEvents, prometheus } from 'lorikeet/telemetry';
import {
  checkout,
  getPrice,
  getReviews,
  getStock,
  getSuggestions,
  placeOrder,
} from './dependencies.js';

const registry = new client.Registry();
for (const dependency of [getPrice, getStock, getReviews, getSuggestions, placeOrder]) {
  prometheus(dependency, { client, registry });
  logEvents(dependency, console, { levels: { rejected: false } });
}

/** Answers `/<route>/<item>`. Gives `undefined` if there is no such route. */
async function answer(route, item, options) {
  switch (route) {
    case 'prices':
      return { item, price: await getPrice(item, options) };
    case 'stock':
      return { item, stock: await getStock(item, options) };
    case 'reviews':
      return { item, reviews: await getReviews(item, { ...options, cacheKey: item }) };
    case 'suggestions':
      return { item, suggestions: await getSuggestions(item, options) };
    case 'orders':
      return { item, receipt: await placeOrder(item, options) };
    case 'pause-checkout':
      checkout.pause();
      return {};
    case 'resume-checkout':
      checkout.resume();
      return {};
  }
}

const server = createServer(async (request, response) => {
  const [, route, item] = request.url.split('/');
  if (route === 'metrics') {
    response.writeHead(200, { 'content-type': registry.contentType });
    response.end(await registry.metrics());
    return;
  }
  try {
    const body = await answer(route, item, { correlationId: request.headers['x-request-id'] });
    response.writeHead(body ? 200 : 404, { 'content-type': 'application/json' });
    response.end(JSON.stringify(body));
  } catch {
    // The failure is in the log and in the metrics already.
    response.writeHead(503).end();
  }
});

await once(server.listen(Number(process.env.PORT ?? 0), '127.0.0.1'), 'listening');
const url = `http://127.0.0.1:${server.address().port}`;
console.log(`Listening on ${url}. Get ${url}/prices/tea a few times, then ${url}/metrics`);
