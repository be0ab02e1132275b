# The smallest useful config: every signal of the model comes as JSON on one MQTT topic.
# Paths are relative to this file. docs/agent.md lists every key.
model: ../../models/ieee118/bus_59.onnx
mode: advisory                  # `active` publishes to gridshed/59/setpoint, not .../advice
state_dir: state
mqtt: {host: 127.0.0.1, port: 1883}
metrics: {host: 127.0.0.1, port: 9108}
sources:
  - {type: mqtt, topic: gridshed/59/measurements}   # {"ts": Unix seconds, "pd_mw": 277.0, ...}
