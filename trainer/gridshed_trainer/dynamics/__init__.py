"""The grid in the time domain: machines, their controls and loads that follow the voltage."""
