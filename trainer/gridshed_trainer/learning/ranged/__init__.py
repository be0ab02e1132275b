"""The learner for a study over many operating points."""
