# Bus quantities from a Sparkplug B device, line flows from a gateway's list of tags.
# Paths are relative to this file; docs/reference/devices.md lists every key.
model: ../../models/ieee118/bus_59.onnx
mode: advisory
state_dir: state
strict_commands: true           # with `commands: true`, a command must state its time and event
mqtt: {host: 127.0.0.1, port: 1883}

sources:
  - type: sparkplug             # spBv1.0/Substation 59/DDATA/rtu1/bus_meter
    group: Substation 59
    node: rtu1
    device: bus_meter           # leave it out for the node's own metrics
    rebirth: true               # the login must be allowed to publish to the node's NCMD topic
    base_kv: 138
    signals:
      pd_mw: {metric: Load/P, unit: kW}
      qd_mvar: {metric: Load/Q, unit: kvar}
      pg_mw: {metric: Unit 1/P, unit: kW}
      vm_pu: {metric: Bus/U, unit: kV_LL}
      freq_hz: {metric: Bus/f}

  # {"timestamp": Unix milliseconds, "values": [{"id": "branch_84_p_mw", "v": "-30.5", "q": true}, ...]}
  # With no list of signals, this supplies all the others, from tags that have their names.
  - type: mqtt
    topic: iotgateway
    ts_path: timestamp
    ts_format: unix_ms
    tags: {path: values}
