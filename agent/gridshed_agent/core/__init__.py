"""Signals, features, the rule, the decision and the event states. No I/O and no clock."""
