"""The agent's config file, as frozen dataclasses."""
