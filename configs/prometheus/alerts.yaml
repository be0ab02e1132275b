# `critical`: load is off, a limit is violated, or the bus is not protected. `warning`: mend it within the day.
# Test with: promtool test rules alerts_test.yaml
groups:
  - name: gridshed
    rules:
      - alert: GridshedAgentDown
        expr: up{job="gridshed"} == 0
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "The agent of bus {{ $labels.bus }} does not answer."}

      - alert: GridshedShedding
        expr: gridshed_shed_watts > 0 and on (job, instance) gridshed_agent_info{mode="active"}
        labels: {severity: critical}
        annotations: {summary: "Bus {{ $labels.bus }} sheds {{ $value | humanize }}W."}

      - alert: GridshedCannotAct
        expr: gridshed_alarm{alarm=~"not_armed|broker_down|state_lost"} == 1
        for: 15s
        labels: {severity: critical}
        annotations: {summary: "Bus {{ $labels.bus }} would not act on an outage: {{ $labels.alarm }}."}

      - alert: GridshedSetpointDenied
        expr: gridshed_alarm{alarm="setpoint_denied"} == 1
        labels: {severity: critical}
        annotations: {summary: "The broker does not take the setpoints or the advice of bus {{ $labels.bus }}."}

      - alert: GridshedCommandIgnored
        expr: increase(gridshed_commands_ignored_total{reason!="duplicate"}[15m]) > 0
        labels: {severity: warning}
        annotations: {summary: "Bus {{ $labels.bus }} ignored a command: {{ $labels.reason }}."}

      - alert: GridshedEventUndecided
        expr: increase(gridshed_events_total{reason=~"unfamiliar|missing_signal|implausible_signal"}[15m]) > 0
        labels: {severity: critical}
        annotations: {summary: "Bus {{ $labels.bus }} saw an event and could not decide it: {{ $labels.reason }}."}

      - alert: GridshedLimitViolated
        expr: gridshed_alarm{alarm=~"overload|voltage"} == 1
        labels: {severity: critical}
        annotations: {summary: "A limit of bus {{ $labels.bus }} is violated: {{ $labels.alarm }}."}

      - alert: GridshedLineNearRating
        expr: gridshed_line_loading_ratio > 0.99
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "Branch {{ $labels.branch }} at bus {{ $labels.bus }} runs at {{ $value | humanizePercentage }}."}

      - alert: GridshedPeersDown
        expr: gridshed_alarm{alarm="peers_down"} == 1
        for: 15s
        labels: {severity: warning}
        annotations: {summary: "Bus {{ $labels.bus }} hears no peer, and corrects only for its own limits."}

      - alert: GridshedPeersLost
        expr: gridshed_peers_heard < 0.9 * max_over_time(gridshed_peers_heard[1h])
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "Bus {{ $labels.bus }} hears only {{ $value }} of its peers."}

      - alert: GridshedPeerSuspect
        expr: gridshed_alarm{alarm=~"peer_rejected|peer_excessive"} == 1
        labels: {severity: warning}
        annotations: {summary: "Bus {{ $labels.bus }} does not believe what it hears: {{ $labels.alarm }}."}

      - alert: GridshedMissedStep
        expr: gridshed_alarm{alarm="missed_step"} == 1
        labels: {severity: critical}
        annotations: {summary: "Bus {{ $labels.bus }} did not decide a step that came out of its sight."}

      - alert: GridshedShortfall
        expr: gridshed_alarm{alarm="shortfall"} == 1
        labels: {severity: critical}
        annotations: {summary: "The feeders of bus {{ $labels.bus }} do not cover its shed."}

      - alert: GridshedRestorationStopped
        expr: gridshed_alarm{alarm="restoration_stopped"} == 1
        labels: {severity: critical}
        annotations: {summary: "Restoration at bus {{ $labels.bus }} has stopped and waits for a command."}

      - alert: GridshedBadData
        expr: gridshed_alarm{alarm=~"source_down|frozen_signal|slow_signal|missing_signal|implausible_signal"} == 1
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "Bus {{ $labels.bus }} has bad data: {{ $labels.alarm }}."}

      - alert: GridshedOutsideRange
        expr: gridshed_alarm{alarm="outside_range"} == 1
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "The model of bus {{ $labels.bus }} was not trained for the present state."}

      - alert: GridshedNeedsUpkeep
        expr: gridshed_alarm{alarm=~"model_expired|model_rejected|state_not_saved|record_not_saved|clock_step"} == 1
        for: 15s
        labels: {severity: warning}
        annotations: {summary: "The agent of bus {{ $labels.bus }} needs attention: {{ $labels.alarm }}."}

      - alert: GridshedLeftBlocked
        expr: gridshed_phase{phase="blocked"} == 1
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "Bus {{ $labels.bus }} has been blocked for an hour."}

      - alert: GridshedRestarting
        expr: changes(process_start_time_seconds{job="gridshed"}[15m]) > 2
        labels: {severity: warning}
        annotations: {summary: "The agent of bus {{ $labels.bus }} keeps restarting."}
