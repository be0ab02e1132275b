"""Which buses can tell which outages apart."""
