"""One module for each command of `gridshed-agent`."""
