"""The operating points of a study: drawn over a range, or taken from what a planner has."""
