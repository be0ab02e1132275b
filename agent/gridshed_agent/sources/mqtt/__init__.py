"""Measurements from an MQTT broker."""
