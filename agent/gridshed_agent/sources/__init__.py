"""Devices and feeds. Each runs in its own thread, reports its own health and fails alone."""
