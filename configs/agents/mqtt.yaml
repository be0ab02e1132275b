# The smallest useful config: every signal of the model comes as JSON on one MQTT topic.
# Paths are relative to this file. docs/reference/agent.md and docs/reference/devices.md list every key.
model: ../../models/ieee118/bus_59.onnx
mode: advisory                  # `active` publishes to gridshed/59/setpoint, not .../advice
state_dir: state
strict_commands: true           # with `commands: true`, a command must state its time and event
mqtt:
  host: 127.0.0.1
  port: 1883
  # For a broker that wants TLS and a login, use its TLS port and add:
  # username: bus59
  # password_file: {credential: mqtt_password}   # from systemd; or a path
  # tls: {ca_file: ca.pem, cert_file: bus59.pem, key_file: {credential: mqtt_key}}
metrics: {host: 127.0.0.1, port: 9108}
# With a model of format 2, the agent corrects for its own limits. To share them with other agents:
# correction: peers             # or `own`, the default, or `off`
# peers:
#   key_file: {credential: peers_key}            # from systemd; or a path
#   broker: {host: peers.example.net, tls: true} # by default, the one above
sources:
  - {type: mqtt, topic: gridshed/59/measurements}   # {"ts": Unix seconds, "pd_mw": 277.0, ...}
