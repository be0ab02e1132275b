"""The study file: its keys, and what they come to on a case."""
