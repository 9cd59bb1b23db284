// Plays the shop's customers until it is stopped: node traffic.js <the URL that main.js printed>
import { setTimeout as sleep } from 'node:timers/promises';

const ITEMS = ['tea', 'teapot', 'tea', 'kettle'];
const ROUTES = ['prices', 'stock', 'reviews', 'suggestions', 'orders'];

const [url] = process.argv.slice(2);
if (!URL.canParse(url)) {
  console.error('Usage: node traffic.js <the URL that main.js printed>');
  process.exit(1);
}

async function send(method, path, visit) {
  try {
    const headers = { 'x-request-id': `visit-${visit}` };
    await (await fetch(new URL(path, url), { method, headers })).arrayBuffer();
  } catch (error) {
    console.error(`The shop at ${url} does not answer: ${error.cause?.code ?? error.message}`);
    process.exit(1);
  }
}

for (let visit = 1; ; visit++) {
  const item = ITEMS[visit % ITEMS.length];
  for (const route of ROUTES) send(route === 'orders' ? 'POST' : 'GET', `/${route}/${item}`, visit);
  // An operator pauses the checkout for one second in every four.
  if (visit % 40 === 30) send('POST', '/pause-checkout', visit);
  if (visit % 40 === 0) send('POST', '/resume-checkout', visit);
  await sleep(100);
}
