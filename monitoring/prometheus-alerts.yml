# Prometheus alert rules for the metrics of lorikeet/telemetry, with the default prefix.
# Copy this file, name it under `rule_files`, and fit the thresholds to your service.
groups:
  - name: lorikeet
    rules:
      # A rule's `for` is never shorter than its window, so one bad moment does not fire it.
      - alert: LorikeetCallsFailing
        expr: |
          sum by (job, pipeline) (rate(lorikeet_call_duration_seconds_count{status="failed"}[5m]))
            / sum by (job, pipeline) (rate(lorikeet_call_duration_seconds_count[5m]))
            > 0.05
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: '{{ $labels.pipeline }}: {{ $value | humanizePercentage }} of calls fail'
          description: The policies did not save these calls. The label error_type says how they ended.

      - alert: LorikeetCallsFallingBack
        expr: |
          sum by (job, pipeline) (rate(lorikeet_call_duration_seconds_count{status="fallback"}[5m]))
            / sum by (job, pipeline) (rate(lorikeet_call_duration_seconds_count[5m]))
            > 0.05
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.pipeline }}: {{ $value | humanizePercentage }} of calls get a fallback result'
          description: Callers see no error, but get a default or stale value.

      - alert: LorikeetRetriesAddingLoad
        expr: |
          sum by (job, pipeline) (rate(lorikeet_events_total{event=~"retry|hedge"}[5m]))
            / sum by (job, pipeline) (rate(lorikeet_call_duration_seconds_count[5m]))
            > 0.2
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.pipeline }}: retries and hedges add {{ $value | humanizePercentage }} to the load'
          description: The dependency is failing or slow, even if the calls succeed in the end.

      # Only a call can close a circuit. One that gets no calls any more stays open and harms
      # nobody, so the second half asks for a recent rejection or a failed probe.
      - alert: LorikeetCircuitOpen
        expr: |
          sum by (job, instance, pipeline, policy, target) (lorikeet_circuit_state{state=~"open|half-open"}) > 0
            and
          sum by (job, instance, pipeline, policy, target) (rate(lorikeet_events_total{event=~"break|rejected"}[5m])) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.pipeline }}: a circuit of {{ $labels.policy }}{{ with $labels.target }} for {{ . }}{{ end }} does not close'
          description: The log line "circuit opened" has the error, and the origin or key in a partition.

      - alert: LorikeetCircuitIsolated
        expr: |
          sum by (job, instance, pipeline, policy, target) (lorikeet_circuit_state{state="isolated"}) > 0
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.pipeline }}: a circuit of {{ $labels.policy }}{{ with $labels.target }} for {{ . }}{{ end }} is still isolated'
          description: It was held open by hand, and rejects every call until it is reset.

      - alert: LorikeetCallsRejected
        expr: |
          sum by (job, pipeline, policy) (rate(lorikeet_events_total{event="rejected", detail!="observe-only", error_type!~"BrokenCircuitError|IsolatedCircuitError"}[5m]))
            / on (job, pipeline) group_left
          sum by (job, pipeline) (rate(lorikeet_call_duration_seconds_count[5m]))
            > 0.01
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.pipeline }}: {{ $labels.policy }} rejects {{ $value | humanizePercentage }} of calls'
          description: A limit of your own turns calls away. The load has risen, or the dependency has slowed.

      - alert: LorikeetCallsQueueing
        expr: |
          histogram_quantile(0.9, sum by (job, pipeline, le) (rate(lorikeet_queue_duration_seconds_bucket[5m]))) > 1
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.pipeline }}: one call in ten spends over a second in queues'
          description: Calls wait for a slot, a quota, a gate or a connection. If attempts are no slower than usual, a limit is too low.

      - alert: LorikeetGatePaused
        expr: |
          sum by (job, instance, pipeline, policy) (lorikeet_gate_state{gate_state="paused"}) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.pipeline }}: {{ $labels.policy }} is still paused'
          description: New calls wait until it is resumed.

      # Each outage has one event at its start and one at its end, so this compares their counts.
      # rate() would miss the first outage, with which the series begins.
      - alert: LorikeetRedisDown
        expr: |
          sum by (job, instance, pipeline, policy) (lorikeet_events_total{event="redis-down"})
            unless
          sum by (job, instance, pipeline, policy) (lorikeet_events_total{event="redis-down"})
            <= sum by (job, instance, pipeline, policy) (lorikeet_events_total{event="redis-up"})
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: '{{ $labels.pipeline }}: {{ $labels.policy }} gets no answer from Redis'
          description: This instance no longer shares that policy's state with the fleet.
