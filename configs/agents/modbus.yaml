# Bus quantities from a Modbus meter, line flows from MQTT.
# Paths are relative to this file. docs/reference/agent.md and docs/reference/devices.md list every key.
model: ../../models/ieee118/bus_59.onnx
mode: advisory
state_dir: state
mqtt: {host: 127.0.0.1, port: 1883}
metrics: {host: 127.0.0.1, port: 9108}
commands: false                 # true obeys arm, block and reset on gridshed/59/command
strict_commands: true           # with `commands: true`, a command must state its time and event
max_shed_mw: 100                # a limit that no model can exceed

sources:
  - type: modbus_tcp
    name: bus_meter
    host: 127.0.0.1
    port: 5020
    device_id: 1
    function: 3                 # 3 reads holding registers, 4 input registers
    word_order: big             # high word first
    poll_s: 0.033
    base_kv: 138                # between lines
    max_gap: 0                  # merge only neighbouring registers into one read
    signals:                    # addresses count from 0, as on the wire
      pd_mw: {address: 0, format: float32, unit: W}
      qd_mvar: {address: 2, format: float32, unit: var}
      pg_mw: {address: 4, format: int32, unit: kW, sign: -1}   # the meter counts generation as negative
      vm_pu: {address: 6, format: float32, unit: V_LL}
      freq_hz: {address: 8, format: uint16, scale_factor_address: 9}

  # With no list of signals, this supplies all that the meter does not.
  - {type: mqtt, name: line_flows, topic: gridshed/59/measurements}
