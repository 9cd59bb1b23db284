import axios from 'axios';
import * as lorikeet from 'lorikeet';
import { resilientAxios } from 'lorikeet/axios';
import { injectLatency } from 'lorikeet/chaos';
import { resilientInterceptor } from 'lorikeet/undici';
import { describe, expect, it } from 'vitest';

const factories = {
  ...lorikeet,
  injectLatency,
  resilientInterceptor,
  resilientAxios: (options) => resilientAxios(axios.create(), options),
};

function messageOf(factory, options) {
  try {
    factories[factory](options);
  } catch (error) {
    return error.message;
  }
  throw new Error('Expected an error');
}

function suggestionFor(factory, option) {
  const message = messageOf(factory, { [option]: 1 });
  expect(message).toContain(`${factory}: unknown option "${option}"; allowed: `);
  return /, so did you mean (.*)\?$/.exec(message)?.[1];
}

/** One case for each of the space-separated names in a row. */
const casesOf = (rows) =>
  rows.flatMap(([factory, names, meant]) => names.split(' ').map((name) => [factory, name, meant]));

it('adds its suggestion after the list of allowed options', () => {
  expect(messageOf('timeout', { timeoutMs: 5 })).toBe(
    'timeout: unknown option "timeoutMs"; allowed: name, ms, strategy, onTimeout, so did you mean ms?',
  );
});

describe('a slip', () => {
  it.each(
    casesOf([
      ['retry', 'retires retriess retrie retrees Retries RETRIES', 'retries'],
      ['retry', 'handler hanlde', 'handle'],
      ['retry', 'onretry on_retry on-retry', 'onRetry'],
      ['waitAndRetry', 'delay delayMS delay_ms dealy dealyMs delays', 'delayMs'],
      ['waitAndRetry', 'maxRetryAfter max_retry_after_ms', 'maxRetryAfterMs'],
      ['timeout', 'MS', 'ms'],
      ['cache', 'ttl TTL', 'ttlMs'],
      ['exponentialBackoff', 'max', 'maxMs'],
      ['createContext', 'singal', 'signal'],
      ['dependencyCall', 'timeout', 'timeoutMs'],
      ['resilientFetch', 'attemptTimeoutMs', 'attemptTimeout'],
      ['llmFetch', 'failOver', 'failover'],
    ]),
  )('in %s, %s suggests %s', (factory, option, meant) => {
    expect(suggestionFor(factory, option)).toBe(meant);
  });

  it.each(
    `adaptiveBulkhead adaptiveRateLimit adaptiveThrottle bulkhead cache circuitBreaker createContext
    definePolicy exponentialBackoff failover failureRate fallback hedge llmFetch memoryCache partition
    rateLimit resilientFetch retry timeout waitAndRetry`.split(/\s+/),
  )('in any option of %s suggests that option and no other', (factory) => {
    const [, allowed] = messageOf(factory, { zzz: 1 }).split('; allowed: ');
    for (const name of allowed.split(', ')) {
      expect(suggestionFor(factory, name.toUpperCase())).toBe(name);
      expect(suggestionFor(factory, name[0] + name[1] + name.slice(1))).toBe(name);
    }
  });
});

const RETRIES = 'retries (attempts after the first)';
const BACKOFF = 'waitAndRetry({ delayMs: exponentialBackoff() })';

it.each(
  casesOf([
    ...['retry', 'waitAndRetry'].flatMap((factory) => [
      [factory, 'maxAttempts attempts MaxRetryAttempts maxRetries retry limit', RETRIES],
      [factory, 'shouldHandle shouldRetry retryCondition', 'handle'],
      [factory, 'backoff retryDelay maxDelay useJitter factor minTimeout backoffLimit', BACKOFF],
    ]),
    ['retry', 'delayMs delay', BACKOFF],
    ['circuitBreaker', 'halfOpenAfter resetTimeout breakDuration durationOfBreak', 'breakMs'],
    ['circuitBreaker', 'maxFailures', 'trip: consecutiveFailures(n)'],
    ['circuitBreaker', 'failureRatio errorThresholdPercentage', 'trip: failureRate({ ... })'],
    ['circuitBreaker', 'breaker threshold', 'trip'],
    ['circuitBreaker', 'errorFilter', 'handle (the errors that do count)'],
    ['circuitBreaker', 'onOpened', 'onBreak'],
    ['circuitBreaker', 'onClosed', 'onReset'],
    ['circuitBreaker', 'timeout', 'wrap(circuitBreaker(), timeout(ms))'],
    ['failureRate', 'errorThresholdPercentage failureRatio', 'threshold (a fraction)'],
    ['failureRate', 'minimumThroughput volumeThreshold', 'minimumCalls'],
    ['failureRate', 'duration samplingDuration', 'windowMs'],
    ['timeout', 'timeout duration milliseconds', 'ms'],
    ['bulkhead', 'concurrency maxConcurrent maxParallelization capacity permitLimit', 'limit'],
    ['bulkhead', 'queueLimit maxQueuingActions maxQueue', 'queue'],
    ['rateLimit', 'interval windowMs', 'perMs'],
    ['rateLimit', 'intervalCap', 'limit'],
    ['fallback', 'fallbackAction', 'action'],
    ['fallback', 'fallbackValue', 'value'],
    ['cache', 'cacheTTL', 'ttlMs'],
    ['hedge', 'maxHedgedAttempts', 'hedges (the attempts after the first)'],
    ['injectLatency', 'latency', 'ms'],
    ...'resilientFetch resilientAxios resilientInterceptor llmFetch standardHttpPolicy'
      .split(' ')
      .flatMap((factory) => [
        [factory, 'retries maxRetries maxAttempts', 'retry (attempts after the first)'],
        [factory, 'timeout timeoutMs', 'attemptTimeout or totalTimeout'],
        [factory, 'retryDelay delayMs', 'retry: { delayMs }'],
        [factory, 'retryCondition handle', 'retry: { handle }'],
        [factory, 'onRetry', 'retry: { onRetry }'],
        [factory, 'breaker', 'circuitBreaker'],
        [factory, 'concurrency', 'bulkhead'],
      ]),
  ]),
)("in %s, another library's or policy's %s suggests %s", (factory, option, meant) => {
  expect(suggestionFor(factory, option)).toBe(meant);
});

it.each(
  casesOf([
    ['retry', 'signal timeout methods shouldResetTimeout retryOnTimeout onFailedAttempt _ x'],
    ['waitAndRetry', 'maxRetryTime onMaxRetryTimesExceeded unref toString'],
    ['exponentialBackoff', 'minMs'],
    ['rateLimit', 'host'],
    ['hedge', 'retries'],
    ['timeout', 'max seconds'],
    ['noOp', 'retries time'],
    ['createContext', 'timeout retries'],
    ['resilientFetch', 'baseURL headers hooks'],
  ]),
)('in %s, %s suggests nothing', (factory, option) => {
  expect(suggestionFor(factory, option)).toBeUndefined();
});

it('suggests nothing for a policy in place of options', () => {
  expect(messageOf('waitAndRetry', lorikeet.retry())).not.toContain('did you mean');
});
