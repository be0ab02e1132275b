"""IEEE C37.118.2 synchrophasors. Only `transport` and `source` do I/O."""
