"""Grid cases and the AC power flow."""
