# Prometheus' own format. The chart puts its job in the place of this one, and adds its namespace to the labels.
groups:
  - name: warroom
    rules:
      - alert: WarroomDown
        expr: absent(up{job="warroom"} == 1)
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: No gateway answers.
      - alert: WarroomDependencyDown
        expr: warroom_dependency_up{job="warroom"} == 0
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: "A gateway cannot reach its {{ $labels.dependency }}."
      - alert: WarroomPolicyNotLoaded
        expr: warroom_policy_current{job="warroom"} == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: The policy has an error in the layer that the log names. A gateway that restarts will refuse that tenant, or fail if the layer is the base.
      - alert: WarroomRoomsFailToStart
        expr: sum(increase(warroom_room_start_failures_total{job="warroom"}[10m])) > 3
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Rooms fail to start. The audit log has the cause.
      - alert: WarroomContainersLost
        expr: sum(increase(warroom_containers_lost_total{job="warroom"}[15m])) > 5
        labels: { severity: warning }
        annotations:
          summary: Rooms lose their containers, as in evictions. The gateway's log has the cause.
      - alert: WarroomTenantAtLimit
        expr: sum by (tenant, limit) (rate(warroom_limit_refusals_total{job="warroom"}[10m])) > 0.1
        for: 15m
        labels: { severity: info }
        annotations:
          summary: "Calls of {{ $labels.tenant }} keep being refused for the limit {{ $labels.limit }}."
      - alert: WarroomAuthFailures
        expr: sum(rate(warroom_auth_failures_total{job="warroom"}[5m])) > 5
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: Many requests are turned away for their tokens.
