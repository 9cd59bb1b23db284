// The suite that every transport shares, under whatwg-fetch.
import './whatwg-fetch.js';
import { resilientFetch } from 'lorikeet';
import { beforeEach, expect, it } from 'vitest';
import { describeTransport } from '../http/transports/index.js';

/** The tests that do not apply, by a part of their full name, under the reason. */
const NOT_APPLICABLE = {
  'whatwg-fetch cannot send a stream': [
    'is sent once if it is a stream',
    'is cancelled if it is a stream',
  ],
  'its responses have no body stream, so the stream option is refused': [
    'with stream > a',
    'with stream > one call can ask for it',
    'with resume >',
    'is also warned of with stream',
    'explain > knows the error of a body that is cut',
    'explain > knows a response whose body was resumed',
    'with failover > a download',
    'no slot taken, with {"stream":true}',
  ],
  'it gives no response until the whole body has come, and this body never ends': [
    'loses its connection if it is retried over',
    'after the response fails its body',
  ],
  "jsdom's XMLHttpRequest never reports a body that is cut": [
    'is retried with buffer if it is cut',
    'a buffered body that is cut',
  ],
  'XMLHttpRequest refuses to send a Cookie header': [
    "the caller's credentials stay behind",
    'or go along, with shareCredentials',
  ],
  "the test compares with Response's encoding of a form, and whatwg-fetch has none": [
    'is the same bytes each time if it is a form',
  ],
};

const exclusions = Object.entries(NOT_APPLICABLE).flatMap(([reason, parts]) =>
  parts.map((part) => ({ part, reason })),
);

const fullName = (task) => (task.suite ? `${fullName(task.suite)} > ${task.name}` : task.name);
const namesIn = (task) => task.tasks?.flatMap(namesIn) ?? [fullName(task)];

beforeEach(({ task, skip }) => {
  const exclusion = exclusions.find(({ part }) => fullName(task).includes(part));
  if (exclusion) skip(exclusion.reason);
});

it('names only tests that exist', ({ task }) => {
  const names = namesIn(task.file);
  expect(exclusions.filter(({ part }) => !names.some((name) => name.includes(part)))).toEqual([]);
});

describeTransport({
  name: 'whatwg-fetch',
  networkError: /TypeError/,
  create(options) {
    const api = resilientFetch(options);
    async function send(url, init) {
      const response = await api(url, init);
      return {
        status: response.status,
        own: response,
        body: [Buffer.from(await response.arrayBuffer())],
      };
    }
    return { policy: api.policy, send };
  },
});
