// For each alert, the series under which it must fire and those under which it must not. Values are
// in promtool's notation, one for each minute: `0+5x90` starts at 0 and adds 5 ninety times.

const perMinute = (count: number) => `0+${count}x90`;
const always = (value: number) => `${value}+0x90`;

/** A series' name. Unless `labels` says otherwise, it is of one pipeline on one instance. */
const metric = (name: string) => (labels: object) => {
  const all = Object.entries({ job: 'shop', instance: 'a', pipeline: 'api', ...labels });
  return `lorikeet_${name}{${all.map(([label, value]) => `${label}="${value}"`).join(',')}}`;
};

const calls = (status: string, more?: object) =>
  metric('call_duration_seconds_count')({ status, ...more });
const events = (event: string, more?: object) =>
  metric('events_total')({ policy: 'guard', event, ...more });
const circuits = (state: string, more?: object) =>
  metric('circuit_state')({ policy: 'guard', state, ...more });
const gates = (state: string) => metric('gate_state')({ policy: 'guard', gate_state: state });

const HUNDRED_CALLS = { [calls('succeeded')]: perMinute(100) };

/** A hundred calls a minute, of which `count` have this status. */
const shareOf = (status: string, count: number) => ({
  [calls('succeeded')]: perMinute(100 - count),
  [calls(status)]: perMinute(count),
});

/** A hundred calls a minute, of which `count` wait for between 1 and 2.5 seconds. */
const longWaits = (count: number) => ({
  [metric('queue_duration_seconds_bucket')({ le: '0.001' })]: perMinute(100 - count),
  [metric('queue_duration_seconds_bucket')({ le: '1' })]: perMinute(100 - count),
  [metric('queue_duration_seconds_bucket')({ le: '2.5' })]: perMinute(100),
  [metric('queue_duration_seconds_bucket')({ le: '+Inf' })]: perMinute(100),
});

const rejections = (errorType: string, count: number, more?: object) => ({
  ...HUNDRED_CALLS,
  [events('rejected', { error_type: errorType, ...more })]: perMinute(count),
});

const WARNING = { severity: 'warning' };
const OF_ONE_POLICY = { ...WARNING, instance: 'a', policy: 'guard' };

export const ALERT_CASES = {
  LorikeetCallsFailing: {
    fires: {
      'when 6% of calls fail, over all instances and errors': {
        series: {
          [calls('succeeded')]: perMinute(94),
          [calls('failed', { error_type: '503' })]: perMinute(3),
          [calls('failed', { error_type: 'TypeError', instance: 'b' })]: perMinute(3),
        },
        atMinute: 6,
        labels: { severity: 'critical' },
        summary: 'api: 6% of calls fail',
      },
      'when every call fails, beside busy pipelines that are healthy': {
        series: {
          [calls('failed')]: perMinute(1),
          [calls('succeeded', { pipeline: 'other' })]: perMinute(1_000),
          [calls('succeeded', { job: 'other' })]: perMinute(1_000),
        },
        atMinute: 6,
        labels: { severity: 'critical' },
        summary: 'api: 100% of calls fail',
      },
    },
    quiet: {
      'when 4% fail': shareOf('failed', 4),
      'when calls are cancelled': shareOf('cancelled', 50),
      'when calls fall back': shareOf('fallback', 50),
      'after one bad minute': { ...HUNDRED_CALLS, [calls('failed')]: '0+0x10 500+0x80' },
      'with no calls': { [calls('succeeded')]: always(5), [calls('failed')]: always(5) },
      'after a restart': { ...HUNDRED_CALLS, [calls('failed')]: '900+0x10 0+0x80' },
    },
  },

  LorikeetCallsFallingBack: {
    fires: {
      'when 6% of calls fall back': {
        series: shareOf('fallback', 6),
        atMinute: 6,
        labels: WARNING,
        summary: 'api: 6% of calls get a fallback result',
      },
    },
    quiet: {
      'when 4% fall back': shareOf('fallback', 4),
      'when calls fail': shareOf('failed', 50),
    },
  },

  LorikeetRetriesAddingLoad: {
    fires: {
      'when retries and hedges together add 22%': {
        series: {
          ...HUNDRED_CALLS,
          [events('retry')]: perMinute(11),
          [events('hedge')]: perMinute(11),
        },
        atMinute: 11,
        labels: WARNING,
        summary: 'api: retries and hedges add 22% to the load',
      },
    },
    quiet: {
      'when they add 18%': { ...HUNDRED_CALLS, [events('retry')]: perMinute(18) },
      'for other events': { ...HUNDRED_CALLS, [events('cache-hit')]: perMinute(90) },
      'after three bad minutes': { ...HUNDRED_CALLS, [events('retry')]: '0+300x3 900+0x87' },
    },
  },

  LorikeetCircuitOpen: {
    fires: {
      'when a circuit goes back and forth between open and half-open': {
        series: {
          [circuits('open')]: '1 0 1 0 1 0 1',
          [circuits('half-open')]: '0 1 0 1 0 1 0',
          [events('rejected')]: perMinute(50),
        },
        atMinute: 6,
        labels: OF_ONE_POLICY,
        summary: 'api: a circuit of guard does not close',
      },
      "when the probes of a failover's target keep failing": {
        series: {
          [circuits('open', { target: 'north' })]: always(1),
          [circuits('open', { target: 'south' })]: always(0),
          [events('break', { target: 'north' })]: perMinute(2),
        },
        atMinute: 6,
        labels: { ...OF_ONE_POLICY, target: 'north' },
        summary: 'api: a circuit of guard for north does not close',
      },
    },
    quiet: {
      'when it closes after three minutes': {
        [circuits('open')]: '1 1 1 1 0+0x86',
        [circuits('closed')]: '0 0 0 0 1+0x86',
        [events('rejected')]: '0+50x3 150+0x87',
      },
      'when an open circuit gets no more calls': {
        [circuits('half-open')]: always(1),
        [events('rejected')]: always(50),
      },
      'when it is isolated': {
        [circuits('isolated')]: always(1),
        [circuits('open')]: always(0),
        [events('rejected')]: perMinute(50),
      },
    },
  },

  LorikeetCircuitIsolated: {
    fires: {
      'after an hour': {
        series: { [circuits('isolated')]: always(1) },
        atMinute: 60,
        labels: OF_ONE_POLICY,
        summary: 'api: a circuit of guard is still isolated',
      },
    },
    quiet: {
      'when it is reset within the hour': { [circuits('isolated')]: '1+0x55 0+0x35' },
      'when it is open': { [circuits('isolated')]: always(0), [circuits('open')]: always(1) },
    },
  },

  LorikeetCallsRejected: {
    fires: {
      'when a bulkhead rejects 2% of calls': {
        series: rejections('BulkheadRejectedError', 2),
        atMinute: 6,
        labels: { ...WARNING, policy: 'guard' },
        summary: 'api: guard rejects 2% of calls',
      },
    },
    quiet: {
      'when it rejects 0.5%': rejections('BulkheadRejectedError', 0.5),
      'when it only observes': rejections('BulkheadRejectedError', 50, { detail: 'observe-only' }),
      'for an open circuit': rejections('BrokenCircuitError', 50),
      'for an isolated circuit': rejections('IsolatedCircuitError', 50),
    },
  },

  LorikeetCallsQueueing: {
    fires: {
      'when 12% of calls wait for over a second': {
        series: longWaits(12),
        atMinute: 11,
        labels: WARNING,
        summary: 'api: one call in ten spends over a second in queues',
      },
    },
    quiet: { 'when 8% do': longWaits(8), 'when none waits': longWaits(0) },
  },

  LorikeetGatePaused: {
    fires: {
      'after a quarter of an hour': {
        series: { [gates('paused')]: always(1) },
        atMinute: 15,
        labels: OF_ONE_POLICY,
        summary: 'api: guard is still paused',
      },
    },
    quiet: {
      'when it is resumed in time': { [gates('paused')]: '1+0x12 0+0x78' },
      'when it is closed for a shutdown': {
        [gates('paused')]: always(0),
        [gates('closed')]: always(1),
      },
    },
  },

  LorikeetRedisDown: {
    fires: {
      'in the first outage': {
        series: { [events('redis-down', { error_type: 'Error' })]: '_ _ 1+0x88' },
        atMinute: 7,
        labels: OF_ONE_POLICY,
        summary: 'api: guard gets no answer from Redis',
      },
      'in a later outage, with another error': {
        series: {
          [events('redis-down', { error_type: 'Error' })]: always(1),
          [events('redis-up')]: always(1),
          [events('redis-down', { error_type: 'TimeoutError' })]: '_x10 1+0x80',
        },
        atMinute: 15,
        labels: OF_ONE_POLICY,
        summary: 'api: guard gets no answer from Redis',
      },
    },
    quiet: {
      'when Redis is back after three minutes': {
        [events('redis-down')]: always(1),
        [events('redis-up')]: '_ _ _ 1+0x87',
      },
      'when it never went away': { [events('retry')]: perMinute(1) },
    },
  },
};
