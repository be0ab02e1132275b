"""Scenarios, their simulation, and the dataset on disk."""
