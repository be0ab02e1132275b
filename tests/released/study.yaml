name: released
case: pglib:case5_pjm
contingencies:
  - {all: branches}
samples: 30
evaluation: {samples: 5, unseen_pairs: 0, quiet_hours: 0.01}
