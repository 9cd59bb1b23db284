import {
  adaptiveRateLimit,
  BrokenCircuitError,
  circuitBreaker,
  policiesIn,
  RateLimitRejectedError,
  reconfigure,
  resilientFetch,
  standardHttpPolicy,
  timeout,
  wrap,
} from 'lorikeet';
import { describe, expect, it } from 'vitest';
import { after } from '../policies/rate-limit/adaptive/support.js';
import { track } from '../support/calls.js';
import { tick, useFakeClock } from '../support/clock.js';
import { collectGarbage } from '../support/gc.js';

useFakeClock();

const WINDOW_MS = 60_000;

const counts = (limit, remaining) => ({
  'x-ratelimit-limit': limit,
  'x-ratelimit-remaining': remaining,
});

/** Each gives the headers for a quota's name, limit, remaining count and seconds until its reset. */
const DIALECTS = {
  GitHub: (name, limit, remaining, seconds) => ({
    ...counts(limit, remaining),
    'x-ratelimit-resource': name,
    'x-ratelimit-reset': Math.ceil(Date.now() / 1000) + seconds,
  }),
  Discord: (name, limit, remaining, seconds) => ({
    ...counts(limit, remaining),
    'x-ratelimit-bucket': btoa(name),
    'x-ratelimit-reset-after': seconds,
  }),
  IETF: (name, limit, remaining, seconds) => ({
    ratelimit: `"${name}";a=${remaining};w=${seconds}`,
    'ratelimit-policy': `"${name}";q=${limit};w=60`,
  }),
};

const searchOrCore = (path) => (path.includes('/search/') ? 'search' : 'core');

/** A server with a fixed window of a minute for each of its `limits`. It answers in 20 ms. */
function serverWith(limits, { dialect = 'GitHub', quotaOf = searchOrCore, refusal = {} } = {}) {
  const began = performance.now();
  const used = new Map();
  const server = {
    sent: 0,
    refused: 0,
    async fetch(url, { method = 'GET' } = {}) {
      const name = quotaOf(new URL(url).pathname, method);
      const at = performance.now() - began;
      const window = `${name} ${Math.floor(at / WINDOW_MS)}`;
      const [limit, count] = [limits[name], (used.get(window) ?? 0) + 1];
      used.set(window, count);
      const seconds = Math.ceil((WINDOW_MS - (at % WINDOW_MS)) / 1000);
      const headers = DIALECTS[dialect](name, limit, Math.max(0, limit - count), seconds);
      server.sent++;
      if (count <= limit) return after(20, new Response(null, { headers }));
      server.refused++;
      if (refusal.hasWait) headers['retry-after'] = seconds;
      return after(20, new Response(null, { status: refusal.status ?? 429, headers }));
    },
  };
  return server;
}

function clientOf(server, overrides = {}, around = (policy) => policy) {
  const standard = standardHttpPolicy({ adaptiveRateLimit: true, retry: false, ...overrides });
  const policy = around(standard);
  const fetch = resilientFetch({ policy, fetch: server.fetch });
  const start = (path, init?) => track(fetch(`https://api.test${path}`, init));
  /** The status, or `'held'` if the limit rejected the call. */
  const ask = async (path, init?) => {
    const call = start(path, init);
    await tick(50);
    return call.error instanceof RateLimitRejectedError ? 'held' : call.value.status;
  };
  const askInTurn = async (paths) => {
    const results = [];
    for (const path of paths) results.push(await ask(path));
    return results;
  };
  return { policy, start, ask, askInTurn };
}

const times = (count, make) => Array.from({ length: count }, (_, i) => make(i));
const served = (calls) => calls.filter((call) => call.value?.ok).length;
const PATIENT = { totalTimeout: false, retry: { delayMs: 0 } };

describe.each(Object.keys(DIALECTS))("in %s's dialect", (dialect) => {
  describe.each(['', '/api/v3', '/proxy/hub'])('under the base path "%s"', (base) => {
    it.each([
      ['a success', 1, {}, 200],
      ['a 403', 0, { status: 403 }, 403],
      ['a 403 with a wait', 0, { status: 403, hasWait: true }, 403],
      ['a 429 with a wait', 0, { hasWait: true }, 429],
    ])(
      'a quota that %s shows spent holds back no other',
      async (_name, search, refusal, status) => {
        for (const seen of [[], ['/repos/a/b'], ['/users/1', '/orgs/2', '/gists/3']]) {
          const server = serverWith({ search, core: 5_000 }, { dialect, refusal });
          const { askInTurn } = clientOf(server);
          await askInTurn(seen.map((path) => base + path));
          const paths = ['/search/issues?q=1', '/repos/a/b', '/search/issues?q=2', '/teams/4'];
          expect(await askInTurn(paths.map((path) => base + path))).toEqual([
            status,
            200,
            'held',
            200,
          ]);
        }
      },
    );
  });

  it.each([
    ['/users/1', (i) => `/users/${i}`],
    ['/api/v3/repos/a/b/pulls', (i) => `/api/v3/repos/owner${i}/name${i}/pulls`],
  ])('paths like %s earn two refusals in all, and search goes on', async (_name, pathOf) => {
    const server = serverWith({ search: 30, core: 0 }, { dialect });
    const { ask, askInTurn } = clientOf(server);
    expect(await askInTurn(times(30, pathOf))).toEqual([429, 429, ...Array(28).fill('held')]);
    expect(await ask('/api/v3/search/issues')).toBe(200);
  });

  it('a first batch over two quotas keeps to each, and neither waits for the other', async () => {
    const server = serverWith({ search: 10, core: 5_000 }, { dialect });
    const { start } = clientOf(server, PATIENT);
    const calls = times(100, (i) => start(i % 4 ? `/users/${i}` : `/search/issues?q=${i}`));
    await tick(1_000);
    expect(served(calls)).toBe(75 + 10);
    await tick(2 * WINDOW_MS + 2_000);
    expect([served(calls), server.refused]).toEqual([100, 0]);
  });

  it('a batch over many paths of one quota has no refusal', async () => {
    const server = serverWith({ core: 10 }, { dialect });
    const { start } = clientOf(server, PATIENT);
    const calls = times(40, (i) => start(`/users/${i}`));
    await tick(3 * WINDOW_MS + 5_000);
    expect([served(calls), server.refused]).toEqual([40, 0]);
  });

  it('batches over new paths of a spent quota earn few refusals, and slow nothing later', async () => {
    const server = serverWith({ core: 200 }, { dialect });
    const { start } = clientOf(server, PATIENT);
    times(200, () => start('/user'));
    await tick(2_000);
    const calls = [];
    for (const collection of ['users', 'orgs', 'teams', 'gists']) {
      calls.push(...times(40, (i) => start(`/${collection}/${i}`)));
      await tick(2_000);
    }
    expect(server.refused).toBeLessThanOrEqual(4 * 3);
    await tick(WINDOW_MS - 10_000 + 3_000);
    expect(served(calls)).toBe(160);
  });

  it('reads and writes of one path may have different quotas', async () => {
    const quotaOf = (_path, method) => (method === 'GET' ? 'reads' : 'writes');
    const { ask } = clientOf(serverWith({ reads: 99, writes: 1 }, { dialect, quotaOf }));
    const POST = { method: 'POST' };
    expect([await ask('/a', POST), await ask('/a'), await ask('/a', POST)]).toEqual([
      200,
      200,
      'held',
    ]);
  });
});

it.each(['x-ratelimit-name', 'ratelimit-name'])('%s names a quota too', async (header) => {
  const fetch = async (url) =>
    new Response(null, { status: 429, headers: { [header]: url, 'retry-after': '600' } });
  expect(await clientOf({ fetch }).askInTurn(['/a', '/b', '/a'])).toEqual([429, 429, 'held']);
});

it('one path is enough for a prefix that ends in the name of its quota', async () => {
  const { askInTurn } = clientOf(serverWith({ search: 1 }));
  expect(await askInTurn(['/search/issues', '/search/users'])).toEqual([200, 'held']);
});

it('a path that names another quota than its prefix has is told apart from then on', async () => {
  const quotaOf = (path) => (path === '/search/code' ? 'code_search' : 'search');
  const { askInTurn } = clientOf(serverWith({ search: 30, code_search: 1 }, { quotaOf }));
  const paths = ['issues', 'code', 'code', 'issues', 'users'].map((kind) => `/search/${kind}`);
  expect(await askInTurn(paths)).toEqual([200, 200, 'held', 200, 200]);
});

it('a spent core holds back no search, though several collections have used it', async () => {
  const { askInTurn } = clientOf(serverWith({ search: 30, core: 4 }));
  const paths = ['/repos/a', '/users/b', '/orgs/c', '/user', '/user', '/search/issues'];
  expect(await askInTurn(paths)).toEqual([200, 200, 200, 200, 'held', 200]);
});

it.each([
  ['default', 'IETF', 1],
  ['5-in-1min', 'IETF', 2],
  ['core', 'GitHub', 8],
])(
  'one quota "%s" in %s\'s dialect holds back everything after %i paths',
  async (name, dialect, sent) => {
    const server = serverWith({ [name]: 1 }, { dialect, quotaOf: () => name });
    const { policy, askInTurn } = clientOf(server);
    await askInTurn(times(30, (i) => `/page${i}`));
    expect(server.sent).toBe(sent);
    expect(policiesIn(policy, 'adaptiveRateLimit')).toHaveLength(1);
  },
);

it('policies that one path reports in turn are followed by one limit', async () => {
  const answers = ['"daily";r=1;t=600', '"burst";r=50;t=1'];
  const fetch = async () => new Response(null, { headers: { ratelimit: answers.shift() } });
  const { policy, askInTurn } = clientOf({ fetch });
  expect(await askInTurn(['/a', '/a'])).toEqual([200, 200]);
  expect(policiesIn(policy, 'adaptiveRateLimit')).toHaveLength(1);
});

it('so are listed policies that the paths of one collection report in turn', async () => {
  const answers = ['daily', 'daily', 'burst', 'daily', 'burst'];
  const listed = { 'ratelimit-policy': 'daily;q=900;w=86400, burst;q=90;w=1' };
  const fetch = async () =>
    new Response(null, { headers: { ...listed, ratelimit: `${answers.shift()};a=50;w=1` } });
  const { policy, askInTurn } = clientOf({ fetch });
  await askInTurn(times(5, (i) => `/users/${i}`));
  expect(policiesIn(policy, 'adaptiveRateLimit')).toHaveLength(1);
});

it('policies that part at the root are told apart, though every response lists all', async () => {
  const fetch = async (url) => {
    const ratelimit = url.includes('search') ? 'search;a=0;w=600' : 'core;a=50;w=600';
    return new Response(null, {
      headers: { ratelimit, 'ratelimit-policy': 'core;q=99, search;q=1' },
    });
  };
  const paths = ['/users/1', '/orgs/2', '/search/a', '/users/3', '/search/b'];
  expect(await clientOf({ fetch }).askInTurn(paths)).toEqual([200, 200, 200, 200, 'held']);
});

it('partition keys tell two quotas of one policy apart', async () => {
  const fetch = async (url) => {
    const ratelimit = `default;a=0;w=600;pk=:${btoa(url)}:`;
    return new Response(null, { headers: { ratelimit } });
  };
  expect(await clientOf({ fetch }).askInTurn(['/a', '/b', '/a'])).toEqual([200, 200, 'held']);
});

it('a path that has no quota is not held back by a named one', async () => {
  const limited = serverWith({ search: 1 }, { dialect: 'IETF' });
  const fetch = (url) => (url.endsWith('/health') ? new Response() : limited.fetch(url));
  const paths = ['/health', '/search/a', '/health', '/search/a'];
  expect(await clientOf({ fetch }).askInTurn(paths)).toEqual([200, 200, 200, 'held']);
});

describe('a waiting call that moves to the limit of its quota', () => {
  /** Two searches are sent, and the third call waits for slow start until they are answered. */
  function thirdOf(limit, path, init?, around?) {
    const server = serverWith({ search: 2, core: 9 });
    const overrides = { adaptiveRateLimit: limit, totalTimeout: false };
    const { start } = clientOf(server, overrides, around);
    times(2, () => start('/search/issues'));
    return { server, call: start(path, init) };
  }

  it('is sent though the quota that it waited behind is spent', async () => {
    const { call } = thirdOf(true, '/repos/a');
    await tick(40);
    expect(call.value.status).toBe(200);
  });

  it('waits no longer than maxWaitMs in all', async () => {
    const server = serverWith({ core: 1 }, { dialect: 'Discord' });
    const limit = { maxWaitMs: 59_960 };
    const { start, ask } = clientOf(server, { adaptiveRateLimit: limit, totalTimeout: false });
    await ask('/users/1');
    // After 20 ms the third is found to use the spent quota, which resets 59,950 ms later.
    const [, , third] = times(3, (i) => start(`/users/${i + 2}`));
    await tick(20);
    expect(third.error).toMatchObject({ code: 'LORIKEET_RATE_LIMITED', retryAfterMs: 59_950 });
  });

  it('is not sent if its circuit has opened meanwhile', async () => {
    const breaker = circuitBreaker();
    const { server, call } = thirdOf(true, '/repos/a', {}, (policy) => wrap(breaker, policy));
    await tick(10);
    breaker.isolate();
    await tick(50);
    expect(call.error).toBeInstanceOf(BrokenCircuitError);
    expect(server.sent).toBe(2);
  });
});

it('reconfigure reaches the limit of each quota, and of those that are named later', async () => {
  const quotaOf = (path) => path.slice(1);
  const { policy, ask } = clientOf(serverWith({ a: 9, b: 9, c: 9 }, { quotaOf }));
  await ask('/a');
  await ask('/b');
  reconfigure(policy, { adaptiveRateLimit: { queue: 7 } });
  await ask('/c');
  const limits = policiesIn(policy, 'adaptiveRateLimit').map((found) => found.policy.describe());
  expect(limits).toMatchObject(Array(3).fill({ settings: { queue: 7 }, state: { remaining: 8 } }));
});

it('memory does not grow with the names and the paths', async () => {
  let count = 0;
  const fetch = async () =>
    new Response(null, { headers: DIALECTS.GitHub(`${count}`.padEnd(500), 9, 8, 60) });
  const policy = standardHttpPolicy({ adaptiveRateLimit: true });
  const send = resilientFetch({ policy, fetch });
  const grow = async (calls) => {
    for (let i = 0; i < calls; i++) await send(`https://api.test/${++count}/a/b/c/d/e`);
    await collectGarbage();
    return process.memoryUsage().heapUsed;
  };
  const before = await grow(1_000);
  expect((await grow(3_000)) - before).toBeLessThan(1_000_000);
  expect(policiesIn(policy, 'adaptiveRateLimit')).toHaveLength(32);
});

describe('a limit that cannot see the request', () => {
  function bare(limits) {
    const server = serverWith(limits);
    const policy = wrap(timeout(30_000), adaptiveRateLimit());
    const start = (path) => track(policy.execute(() => server.fetch(`https://api.test${path}`)));
    const remaining = () =>
      policiesIn(policy, 'adaptiveRateLimit').map(
        (found) => found.policy.describe().state.remaining,
      );
    return { server, start, remaining };
  }

  it('keeps a count for each resource, and goes by the one that was named last', async () => {
    const { start, remaining } = bare({ search: 30, core: 5_000 });
    for (const path of ['/users/1', '/search/a', '/users/2', '/search/b', '/users/3']) {
      start(path);
      await tick(50);
    }
    expect(remaining()).toEqual([4_997, 28]);
    const calls = times(200, (i) => start(`/users/${i}`));
    await tick(1_000);
    expect(served(calls)).toBe(200);
  });

  it('keeps a batch to the quota that it uses', async () => {
    const { server, start } = bare({ search: 30, core: 5_000 });
    for (const path of ['/users/1', '/search/a']) {
      start(path);
      await tick(50);
    }
    const calls = times(100, () => start('/search/a'));
    await tick(1_000);
    expect([served(calls), server.refused]).toEqual([29, 0]);
  });

  it('holds back no mixed batch while both quotas have room', async () => {
    const { start } = bare({ search: 1_000, core: 5_000 });
    const calls = times(800, (i) => start(i % 2 ? '/search/a' : '/users/1'));
    await tick(2_000);
    expect(served(calls)).toBe(800);
  });
});
