import { parseReset } from './rate-limit-reset.js';
import type { ResponseInfo } from './response-info.js';

/**
 * What a response's headers say about one of the server's quotas. Every number is finite and >= 0.
 */
export interface AdvertisedQuota {
  /** Identifies the quota among the server's others, from one response to the next. */
  readonly name: string;
  /** `'tokens'` stands for any measure but requests: a model's tokens, points or bytes. */
  readonly unit: 'requests' | 'tokens';
  readonly remaining: number;
  readonly limit?: number;
  /** The time until the reset. */
  readonly resetMs?: number;
  readonly windowMs?: number;
  /**
   * What the reset means. `'next-window'`: a new window begins, and nothing comes back before then.
   * `'whole-again'`: the quota refills all the time, as a token bucket does, and is full by then.
   */
  readonly reset: 'next-window' | 'whole-again';
}

/** These bound the memory and time that a hostile response can cost. */
const MAX_QUOTAS = 16;
const MAX_HEADER_LENGTH = 2048;

const WINDOWS_MS: Record<string, number> = {
  second: 1000,
  minute: 60_000,
  hour: 3_600_000,
  day: 86_400_000,
};

/** The number that a value begins with: Docker Hub sends `76;w=21600`. */
function count(text: string | undefined): number | undefined {
  const digits = /^(\d{1,15}(\.\d+)?)\s*($|[;,])/.exec(text ?? '')?.[1];
  return digits === undefined ? undefined : +digits;
}

/** A remaining count. Some servers let it go below zero. */
const remainder = (text: string | undefined): number | undefined =>
  /^-\d+$/.test(text ?? '') ? 0 : count(text);

/** A parameter of a structured field's item, without its quotes. */
const parameter = (item: string | undefined, key: string): string | undefined =>
  new RegExp(`(?:^|[;,]) *${key}="?([^;,"]*)`).exec(item ?? '')?.[1]?.trim();

function windowIn(item: string | undefined): number | undefined {
  const seconds = count(parameter(item, 'w') ?? parameter(item, 'window'));
  return seconds ? seconds * 1000 : undefined;
}

function resetIn(text: string | undefined, response: ResponseInfo): number | undefined {
  const ms = parseReset(text, response);
  return Number.isFinite(ms) ? Math.max(0, ms) : undefined;
}

const itemsOf = (text = ''): string[] =>
  text
    .slice(0, MAX_HEADER_LENGTH)
    .split(',')
    .map((item) => item.trim());

/** A policy's name. `daily`, `DAILY` and `"daily"` are the same policy. */
const nameOf = (item: string): string =>
  (item.split(';')[0] as string).replaceAll('"', '').trim().toLowerCase();

/** Up to the IETF's seventh draft a policy has no name, and is known by its limit: `100;w=60`. */
const windowOfLimit = (limit: number | undefined, policies: string[]): number | undefined =>
  windowIn(policies.find((policy) => count(policy) === limit && windowIn(policy)));

/**
 * Reads `RateLimit: limit=100, remaining=50, reset=5`. From the eighth draft that is written
 * `"name";r=50;t=5`, and from the twelfth `"name";a=50;w=5`. That `w` is the time until the reset.
 * Only the `w` in `RateLimit-Policy` is the length of the window.
 */
function inOneHeader(response: ResponseInfo): Partial<AdvertisedQuota>[] {
  const text = response.header('ratelimit')?.slice(0, MAX_HEADER_LENGTH);
  if (!text) return [];
  const policies = itemsOf(response.header('ratelimit-policy'));
  if (parameter(text, 'remaining')) {
    const limit = count(parameter(text, 'limit'));
    return [
      {
        name: 'ratelimit',
        limit,
        remaining: remainder(parameter(text, 'remaining')),
        resetMs: resetIn(parameter(text, 'reset'), response),
        windowMs: windowOfLimit(limit, policies),
      },
    ];
  }
  return itemsOf(text).flatMap((item) => {
    const name = nameOf(item);
    const policy = policies.find((candidate) => nameOf(candidate) === name);
    const unit = parameter(policy, 'qu') ?? 'requests';
    // A limit on calls in flight is no quota over time.
    if (unit === 'concurrent-requests') return [];
    return {
      name,
      unit: unit.startsWith('request') ? 'requests' : 'tokens',
      limit: count(parameter(policy, 'q')),
      remaining: remainder(parameter(item, 'r') ?? parameter(item, 'a')),
      resetMs: resetIn(parameter(item, 't') ?? parameter(item, 'w'), response),
      windowMs: windowIn(policy),
    };
  });
}

/**
 * Reads each family of headers whose names differ in one word, such as `x-ratelimit-remaining` and
 * `x-ratelimit-reset`.
 */
function inHeaderFamilies(response: ResponseInfo): Partial<AdvertisedQuota>[] {
  const families = new Set<string>();
  for (const name of response.headerNames()) {
    if (/rate-?limit/.test(name) && !name.includes('concurren')) {
      const family = name.replace(/remaining|reset(-after)?/, '*');
      if (family !== name && families.size < MAX_QUOTAS) families.add(family);
    }
  }
  return [...families].flatMap((family) => {
    const member = (word: string): string | undefined =>
      response.header(family.replace('*', word))?.slice(0, MAX_HEADER_LENGTH);
    // Azure OpenAI sends -1 when it has no figure. Its remaining count is then -1 too, and does not
    // mean spent.
    if (member('limit') === '-1') return [];
    const limit = count(member('limit') ?? member('max'));
    const policies = [...itemsOf(member('limit')), ...itemsOf(member('policy'))];
    const namedWindow = /second|minute|hour|day/.exec(family)?.[0] ?? '';
    // OpenAI's and Anthropic's dialects, whose quotas are token buckets.
    const refills = /^anthropic-|\*-(requests|tokens)$/.test(family);
    return {
      name: family,
      unit: /token|complexity|cost|points/.test(family) ? 'tokens' : 'requests',
      limit,
      remaining: remainder(member('remaining')),
      resetMs: resetIn(member('reset-after') ?? member('reset'), response),
      windowMs:
        windowOfLimit(limit, policies) ??
        WINDOWS_MS[namedWindow] ??
        (count(member('interval-milliseconds')) || undefined),
      reset: refills ? 'whole-again' : 'next-window',
    };
  });
}

/** The quotas in a response's headers, in the dialects of the IETF, GitHub, OpenAI and the like. */
export function advertisedQuotasOf(response: ResponseInfo): AdvertisedQuota[] {
  const quotas: AdvertisedQuota[] = [];
  for (const advertised of [...inOneHeader(response), ...inHeaderFamilies(response)]) {
    // A 429 that gives only a reset means that nothing remains until then.
    const spent = response.status === 429 && advertised.resetMs !== undefined;
    const remaining = advertised.remaining ?? (spent ? 0 : undefined);
    if (remaining === undefined) continue;
    quotas.push({ name: '', unit: 'requests', reset: 'next-window', ...advertised, remaining });
  }
  return quotas.slice(0, MAX_QUOTAS);
}

/** What a server calls the quota that it charged a request to. */
export interface QuotaName {
  /** In lower case. If the request was charged to several policies, commas separate them. */
  readonly _text: string;
  /** Whether it came in a header that only a server with several quotas has reason to send. */
  readonly _isOneOfSeveral: boolean;
  /** The names in `RateLimit-Policy`. `RateLimit` may report on only some of them. */
  readonly _listed?: readonly string[];
}

/**
 * The name in GitHub's, Discord's, Datadog's or GitLab's header, or else the IETF policies with
 * their partition keys. A lone policy called `default` is no name, since it is for every request.
 */
export function quotaNameOf(response: ResponseInfo): QuotaName | undefined {
  const own = ['x-ratelimit-resource', 'x-ratelimit-bucket', 'x-ratelimit-name', 'ratelimit-name']
    .map((name) => response.header(name))
    .find(Boolean);
  if (own) return { _text: own.slice(0, MAX_HEADER_LENGTH).toLowerCase(), _isOneOfSeveral: true };
  const policies = itemsOf(response.header('ratelimit'))
    .filter((item) => /^[^=]+;/.test(item))
    .map((item) => [nameOf(item), parameter(item, 'pk')].filter(Boolean).join(';'));
  const text = policies.sort().join();
  if (!text || text === 'default') return undefined;
  const listed = itemsOf(response.header('ratelimit-policy')).map(nameOf);
  return { _text: text, _isOneOfSeveral: false, _listed: listed };
}
