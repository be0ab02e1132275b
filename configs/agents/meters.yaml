# Meters by profile: two on one RS-485 line, one on the network.
# It needs gridshed[serial]. Paths are relative to this file; docs/reference/devices.md lists every key.
model: ../../models/ieee118/bus_59.onnx
mode: advisory
state_dir: state
strict_commands: true           # with `commands: true`, a command must state its time and event
mqtt: {host: 127.0.0.1, port: 1883}

sources:
  - &rs485
    type: modbus_rtu
    name: load
    serial_port: /dev/ttyUSB0
    baud_rate: 38400
    parity: even
    device_id: 1
    profile: schneider_pm5100   # a name from configs/meters/, or the path of your own
    measures: [load, voltage, frequency]
    base_kv: 138
    ct_ratio: [1500, 5]         # leave both out if the meter applies them itself
    pt_ratio: [138000, 115]

  - <<: *rs485                  # the same line and ratios, another device
    name: generator
    device_id: 2
    measures: generation
    vt_side: bus
    sign: -1                    # the meter counts export as negative

  - type: modbus_tcp
    name: line_84
    host: 127.0.0.1
    port: 5020
    profile: sunspec_213
    measures: branch_84         # the branch's row in the case
    vt_side: line               # its voltage dies with the line, so zeros mean an open line

  # With no list of signals, this supplies all that the meters do not.
  - {type: mqtt, name: other_lines, topic: gridshed/59/measurements}
