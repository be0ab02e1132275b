"""The optional link between agents: signed, short-lived reports over MQTT."""
