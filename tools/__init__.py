"""Programs that help to maintain the repository. They are not installed."""
