rule_files: [alerts.yaml]
evaluation_interval: 15s

tests:
  - name: one missed scrape is no outage of the agent
    interval: 15s
    input_series:
      - series: 'up{job="gridshed", instance="a", bus="59"}'
        values: 1 0 1 0 0 0
    alert_rule_test:
      - {eval_time: 15s, alertname: GridshedAgentDown, exp_alerts: []}
      - eval_time: 75s
        alertname: GridshedAgentDown
        exp_alerts:
          - exp_labels: {job: gridshed, instance: a, bus: "59", severity: critical}
            exp_annotations: {summary: "The agent of bus 59 does not answer."}

  - name: a shed alerts at once, and advice does not
    interval: 15s
    input_series:
      - series: 'gridshed_shed_watts{job="gridshed", instance="a", bus="59"}'
        values: 12500000x4
      - series: 'gridshed_agent_info{job="gridshed", instance="a", bus="59", mode="advisory"}'
        values: 1 1 stale
      - series: 'gridshed_agent_info{job="gridshed", instance="a", bus="59", mode="active"}'
        values: _ _ 1 1
    alert_rule_test:
      - {eval_time: 15s, alertname: GridshedShedding, exp_alerts: []}
      - eval_time: 30s
        alertname: GridshedShedding
        exp_alerts:
          - exp_labels: {job: gridshed, instance: a, bus: "59", severity: critical}
            exp_annotations: {summary: "Bus 59 sheds 12.5MW."}

  - name: a broker that restarts is no alert, and one that stays away is
    interval: 15s
    input_series:
      - series: 'gridshed_alarm{job="gridshed", instance="a", bus="59", alarm="broker_down"}'
        values: 0 1 0 1 1
    alert_rule_test:
      - {eval_time: 15s, alertname: GridshedCannotAct, exp_alerts: []}
      - eval_time: 1m
        alertname: GridshedCannotAct
        exp_alerts:
          - exp_labels: {job: gridshed, instance: a, bus: "59", severity: critical, alarm: broker_down}
            exp_annotations: {summary: "Bus 59 would not act on an outage: broker_down."}

  - name: a denied setpoint alerts at once
    interval: 15s
    input_series:
      - series: 'gridshed_alarm{job="gridshed", instance="a", bus="59", alarm="setpoint_denied"}'
        values: 0 1 0
    alert_rule_test:
      - {eval_time: 0s, alertname: GridshedSetpointDenied, exp_alerts: []}
      - eval_time: 15s
        alertname: GridshedSetpointDenied
        exp_alerts:
          - exp_labels: {job: gridshed, instance: a, bus: "59", severity: critical, alarm: setpoint_denied}
            exp_annotations: {summary: "The broker does not take the setpoints or the advice of bus 59."}
      - {eval_time: 30s, alertname: GridshedSetpointDenied, exp_alerts: []}

  - name: an old command alerts, and a second copy of a new one does not
    interval: 15s
    input_series:
      - series: 'gridshed_commands_ignored_total{job="gridshed", instance="a", bus="59", reason="duplicate"}'
        values: 0 1 2 3
      - series: 'gridshed_commands_ignored_total{job="gridshed", instance="a", bus="59", reason="old"}'
        values: 0 0 0 1
    alert_rule_test:
      - {eval_time: 30s, alertname: GridshedCommandIgnored, exp_alerts: []}
      - eval_time: 45s
        alertname: GridshedCommandIgnored
        exp_alerts:
          - exp_labels: {job: gridshed, instance: a, bus: "59", severity: warning, reason: old}
            exp_annotations: {summary: "Bus 59 ignored a command: old."}

  - name: a state outside the trained range alerts once it lasts
    interval: 15s
    input_series:
      - series: 'gridshed_alarm{job="gridshed", instance="a", bus="59", alarm="outside_range"}'
        values: 0 1 0 1x4
    alert_rule_test:
      - {eval_time: 1m, alertname: GridshedOutsideRange, exp_alerts: []}
      - eval_time: 105s
        alertname: GridshedOutsideRange
        exp_alerts:
          - exp_labels: {job: gridshed, instance: a, bus: "59", severity: warning, alarm: outside_range}
            exp_annotations: {summary: "The model of bus 59 was not trained for the present state."}

  - name: only an event in doubt alerts
    interval: 15s
    input_series:
      - series: 'gridshed_events_total{job="gridshed", instance="a", bus="59", reason="harmless"}'
        values: 0 1 2 3
      - series: 'gridshed_events_total{job="gridshed", instance="a", bus="59", reason="unfamiliar"}'
        values: 0 0 0 1
    alert_rule_test:
      - {eval_time: 30s, alertname: GridshedEventUndecided, exp_alerts: []}
      - eval_time: 45s
        alertname: GridshedEventUndecided
        exp_alerts:
          - exp_labels: {job: gridshed, instance: a, bus: "59", severity: critical, reason: unfamiliar}
            exp_annotations: {summary: "Bus 59 saw an event and could not decide it: unfamiliar."}

  - name: a shortfall
    interval: 15s
    input_series:
      - series: 'gridshed_alarm{job="gridshed", instance="a", bus="59", alarm="shortfall"}'
        values: 0 1
    alert_rule_test:
      - {eval_time: 0s, alertname: GridshedShortfall, exp_alerts: []}
      - eval_time: 15s
        alertname: GridshedShortfall
        exp_alerts:
          - exp_labels: {job: gridshed, instance: a, bus: "59", severity: critical, alarm: shortfall}
            exp_annotations: {summary: "The feeders of bus 59 do not cover its shed."}

  - name: a stopped restoration
    interval: 15s
    input_series:
      - series: 'gridshed_alarm{job="gridshed", instance="a", bus="59", alarm="restoration_stopped"}'
        values: 0 1
    alert_rule_test:
      - {eval_time: 0s, alertname: GridshedRestorationStopped, exp_alerts: []}
      - eval_time: 15s
        alertname: GridshedRestorationStopped
        exp_alerts:
          - exp_labels: {job: gridshed, instance: a, bus: "59", severity: critical, alarm: restoration_stopped}
            exp_annotations: {summary: "Restoration at bus 59 has stopped and waits for a command."}

  - name: bad data must last a minute
    interval: 15s
    input_series:
      - series: 'gridshed_alarm{job="gridshed", instance="a", bus="59", alarm="frozen_signal"}'
        values: 1x5
    alert_rule_test:
      - {eval_time: 45s, alertname: GridshedBadData, exp_alerts: []}
      - eval_time: 1m
        alertname: GridshedBadData
        exp_alerts:
          - exp_labels: {job: gridshed, instance: a, bus: "59", severity: warning, alarm: frozen_signal}
            exp_annotations: {summary: "Bus 59 has bad data: frozen_signal."}

  - name: a refused model
    interval: 15s
    input_series:
      - series: 'gridshed_alarm{job="gridshed", instance="a", bus="59", alarm="model_rejected"}'
        values: 0 1 1
    alert_rule_test:
      - {eval_time: 15s, alertname: GridshedNeedsUpkeep, exp_alerts: []}
      - eval_time: 30s
        alertname: GridshedNeedsUpkeep
        exp_alerts:
          - exp_labels: {job: gridshed, instance: a, bus: "59", severity: warning, alarm: model_rejected}
            exp_annotations: {summary: "The agent of bus 59 needs attention: model_rejected."}

  - name: a forgotten block
    interval: 15s
    input_series:
      - series: 'gridshed_phase{job="gridshed", instance="a", bus="59", phase="blocked"}'
        values: 1x250
    alert_rule_test:
      - {eval_time: 59m, alertname: GridshedLeftBlocked, exp_alerts: []}
      - eval_time: 1h
        alertname: GridshedLeftBlocked
        exp_alerts:
          - exp_labels: {job: gridshed, instance: a, bus: "59", severity: warning, phase: blocked}
            exp_annotations: {summary: "Bus 59 has been blocked for an hour."}

  - name: the third restart
    interval: 15s
    input_series:
      - series: 'process_start_time_seconds{job="gridshed", instance="a", bus="59"}'
        values: 0 15 30 45
    alert_rule_test:
      - {eval_time: 30s, alertname: GridshedRestarting, exp_alerts: []}
      - eval_time: 45s
        alertname: GridshedRestarting
        exp_alerts:
          - exp_labels: {job: gridshed, instance: a, bus: "59", severity: warning}
            exp_annotations: {summary: "The agent of bus 59 keeps restarting."}

  - name: a violated limit alerts at once
    interval: 15s
    input_series:
      - series: 'gridshed_alarm{job="gridshed", instance="a", bus="59", alarm="overload"}'
        values: 0 1 0
      - series: 'gridshed_alarm{job="gridshed", instance="a", bus="59", alarm="voltage"}'
        values: 0 0 1
    alert_rule_test:
      - {eval_time: 0s, alertname: GridshedLimitViolated, exp_alerts: []}
      - eval_time: 15s
        alertname: GridshedLimitViolated
        exp_alerts:
          - exp_labels: {job: gridshed, instance: a, bus: "59", severity: critical, alarm: overload}
            exp_annotations: {summary: "A limit of bus 59 is violated: overload."}
      - eval_time: 30s
        alertname: GridshedLimitViolated
        exp_alerts:
          - exp_labels: {job: gridshed, instance: a, bus: "59", severity: critical, alarm: voltage}
            exp_annotations: {summary: "A limit of bus 59 is violated: voltage."}

  - name: a line that stays at its rating alerts, and one at the correction's target does not
    interval: 15s
    input_series:
      - series: 'gridshed_line_loading_ratio{job="gridshed", instance="a", bus="59", branch="84"}'
        values: 0.995x70
      - series: 'gridshed_line_loading_ratio{job="gridshed", instance="a", bus="59", branch="85"}'
        values: 0.98x70
    alert_rule_test:
      - {eval_time: 14m, alertname: GridshedLineNearRating, exp_alerts: []}
      - eval_time: 15m
        alertname: GridshedLineNearRating
        exp_alerts:
          - exp_labels: {job: gridshed, instance: a, bus: "59", severity: warning, branch: "84"}
            exp_annotations: {summary: "Branch 84 at bus 59 runs at 99.5%."}

  - name: a link to the peers that stays down
    interval: 15s
    input_series:
      - series: 'gridshed_alarm{job="gridshed", instance="a", bus="59", alarm="peers_down"}'
        values: 0 1 0 1 1
    alert_rule_test:
      - {eval_time: 15s, alertname: GridshedPeersDown, exp_alerts: []}
      - eval_time: 1m
        alertname: GridshedPeersDown
        exp_alerts:
          - exp_labels: {job: gridshed, instance: a, bus: "59", severity: warning, alarm: peers_down}
            exp_annotations: {summary: "Bus 59 hears no peer, and corrects only for its own limits."}

  - name: one peer that restarts is no split network
    interval: 15s
    input_series:
      - series: 'gridshed_peers_heard{job="gridshed", instance="a", bus="59"}'
        values: 117 116x7 40x8
    alert_rule_test:
      - {eval_time: 2m, alertname: GridshedPeersLost, exp_alerts: []}
      - eval_time: 4m
        alertname: GridshedPeersLost
        exp_alerts:
          - exp_labels: {job: gridshed, instance: a, bus: "59", severity: warning}
            exp_annotations: {summary: "Bus 59 hears only 40 of its peers."}

  - name: a rejected message alerts at once
    interval: 15s
    input_series:
      - series: 'gridshed_alarm{job="gridshed", instance="a", bus="59", alarm="peer_rejected"}'
        values: 0 1
    alert_rule_test:
      - eval_time: 15s
        alertname: GridshedPeerSuspect
        exp_alerts:
          - exp_labels: {job: gridshed, instance: a, bus: "59", severity: warning, alarm: peer_rejected}
            exp_annotations: {summary: "Bus 59 does not believe what it hears: peer_rejected."}

  - interval: 1m
    input_series:
      - series: 'gridshed_alarm{job="gridshed", instance="a", bus="59", alarm="missed_step"}'
        values: 0 1
    alert_rule_test:
      - {eval_time: 0s, alertname: GridshedMissedStep, exp_alerts: []}
      - eval_time: 1m
        alertname: GridshedMissedStep
        exp_alerts:
          - exp_labels: {job: gridshed, instance: a, bus: "59", severity: critical, alarm: missed_step}
            exp_annotations: {summary: "Bus 59 did not decide a step that came out of its sight."}
