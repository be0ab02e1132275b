"""The dispatch and AC optimal load shedding (AC-OLS)."""
