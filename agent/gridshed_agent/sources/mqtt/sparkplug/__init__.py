"""Measurements from a Sparkplug B edge node."""
