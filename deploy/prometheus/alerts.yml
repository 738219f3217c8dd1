# One job is one cache, and its name has "tenure" in it.
#
# Every node reports a fleet gauge alike, so these rules take its `max`. They leave out nodes that
# have lost the store, because those go on reporting the last value that they saw.

groups:
  - name: tenure-nodes
    rules:
      - alert: TenureNodeDown
        expr: up{job=~".*tenure.*"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped."
          description: The node is down, or Prometheus has the wrong admin token.

      - alert: TenureStoreDown
        # An average, so that a store which comes and goes counts too.
        expr: avg_over_time((tenure_store_up == bool 0)[2m:15s]) >= 0.5
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot use Redis."
          description: Requests that no hot copy answers go to the origins. The node's log has the cause.

      # One failover raises this once in each worker, so it counts minutes and not events.
      - alert: TenureStoreKeepsChanging
        expr: sum_over_time((sum by (job) (increase(tenure_store_distrusts_total[2m])) > bool 0)[30m:2m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "The objects of {{ $labels.job }} are revalidated again and again."
          description: Redis keeps restarting or failing over, or nodes are killed and lose their journals.

      - alert: TenureSheddingRequests
        expr: sum by (job, publisher, budget) (rate(tenure_shed_requests_total[5m])) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "Requests for {{ $labels.publisher }} get 503, as the budget for {{ $labels.budget }} is used up."
          description: Its origin or its clients are too slow for its traffic. Hits are still served.

      - alert: TenureWorkersRestarting
        expr: increase(tenure_worker_restarts_total[15m]) > 2
        labels: {severity: warning}
        annotations:
          summary: "Workers on {{ $labels.instance }} keep ending."
          description: The node's log has their exit status. A status of -9 often means too little memory.

      - alert: TenureReloadRefused
        expr: increase(tenure_reloads_total{outcome="refused"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused a new config."
          description: It runs on with the old one. Run `tenure check` before it is next restarted.

  - name: tenure-origins
    rules:
      # Either may have no series yet, which would leave a plain sum of the two empty.
      - record: job_publisher:tenure_origin_failures:rate5m
        expr: |
          sum by (job, publisher) (
            rate(tenure_origin_errors_total[5m])
            or rate(tenure_origin_responses_total{status="5xx"}[5m])
          )

      - alert: TenureOriginErrors
        expr: |
          job_publisher:tenure_origin_failures:rate5m
            / sum by (job, publisher) (rate(tenure_origin_requests_total[5m])) > 0.05
          and job_publisher:tenure_origin_failures:rate5m * 300 >= 5
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of origin requests for {{ $labels.publisher }} fail."
          description: They got a 5xx, or no whole response for a reason in tenure_origin_errors_total.

      - alert: TenureOriginDown
        expr: max by (job, publisher, origin) (tenure_origin_up) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.origin }} of {{ $labels.publisher }} is out of use."
          description: No worker on any node takes it for healthy.

  - name: tenure-guarantees
    rules:
      - alert: TenureGuaranteeMissed
        expr: |
          max by (job, publisher, kind) (
            tenure_guarantee_met and on (job, instance) tenure_store_up > 0
          ) == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.kind }} of {{ $labels.publisher }} is missed."
          description: "`tenure status` shows by how much, and whether it can be met at all."

  - name: tenure-controller
    rules:
      - record: job:tenure_alpha:max
        expr: max by (job) (tenure_alpha and on (job, instance) tenure_store_up > 0)

      # The target is 0 in the unit that the capacity is not in.
      - record: job:tenure_occupancy_per_target:ratio
        expr: |
          sum by (job) (max by (job, publisher) (
            tenure_occupancy_bytes and on (job, instance) tenure_store_up > 0
          )) / (max by (job) (tenure_target_bytes and on (job, instance) tenure_store_up > 0) > 0)
          or
          sum by (job) (max by (job, publisher) (
            tenure_occupancy_objects and on (job, instance) tenure_store_up > 0
          )) / (max by (job) (tenure_target_objects and on (job, instance) tenure_store_up > 0) > 0)

      # α is 0 while the cache has room for everything, and being short of the target is then right.
      - alert: TenureControllerNotSettling
        expr: |
          avg_over_time((
            abs(job:tenure_occupancy_per_target:ratio - 1) * (job:tenure_alpha:max > bool 0)
          )[15m:1m]) > 0.1
        for: 20m
        labels: {severity: warning, symptom: occupancy}
        annotations:
          summary: "Occupancy in {{ $labels.job }} stays {{ $value | humanizePercentage }} off its target."
          description: Check that Redis has the memory for the capacity, and that all nodes have one config.

      # 0.69 is ln 2. `for` outlasts the window, so one large move, as after a reload, is no alert.
      - alert: TenureControllerNotSettling
        expr: |
          avg_over_time(
            abs(ln((job:tenure_alpha:max > 0) / (job:tenure_alpha:max offset 1m > 0)))[15m:1m]
          ) > 0.69
        for: 20m
        labels: {severity: warning, symptom: price}
        annotations:
          summary: "The price in {{ $labels.job }} keeps doubling or halving within a minute."
          description: Check control.additive_step, and that all nodes have one config.
