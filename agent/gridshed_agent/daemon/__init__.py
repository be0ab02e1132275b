"""The control loop and its outputs: MQTT, metrics, the state file and systemd."""
