# Bus quantities and one line from a synchrophasor stream (IEEE C37.118.2).
# Paths are relative to this file. docs/reference/devices.md lists every key.
model: ../../models/ieee118/bus_59.onnx
mode: advisory
state_dir: state
strict_commands: true           # with `commands: true`, a command must state its time and event
mqtt: {host: 127.0.0.1, port: 1883}

sources:
  - type: c37118_tcp            # or c37118_udp
    name: pmu
    host: 127.0.0.1
    port: 4712
    stream_id: 59               # the IDCODE of the stream
    pmu: NORTH                  # a station name or ID code; needed only if the stream has several
    base_kv: 138
    voltage: V1                 # the positive sequence
    vt_side: bus
    signals:
      vm_pu: {}
      freq_hz: {}
      pd_mw: {current: ILOAD}
      qd_mvar: {current: ILOAD}
      pg_mw: {analog: GEN KW, unit: kW}
      branch_84_p_mw: &line_84 {voltage: [VA, VB, VC], current: [IA, IB, IC], sign: -1}
      branch_84_q_mvar: *line_84

  # With no list of signals, this supplies all that the PMU does not.
  - {type: mqtt, name: other_lines, topic: gridshed/59/measurements}
