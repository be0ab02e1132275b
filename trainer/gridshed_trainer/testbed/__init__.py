"""Simulated substations on real sockets, and the demo that runs on them."""
