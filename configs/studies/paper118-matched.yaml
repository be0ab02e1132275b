# Written by `python benchmarks/paper_match.py paper118`, from labels alone.
# It is for comparison with the paper only: see docs/reference/reproduction.md.
name: paper118-matched
case: pglib:case118_ieee
formulation: paper
limits: {margin: 0}
loads:
  scale: [0.95, 1.05]
contingencies:
- branches: [38]
- branches: [104]
- branches: [107]
- branches: [38, 104]
- branches: [38, 107]
- branches: [8, 51, 104]
samples: 2000
no_action_share: 0
noise: none
seed: 0
training:
  hidden: [40, 30, 20]
  test_share: 0.3
  loss: absolute
  epochs: 200
costs: {reserve_share: 0.001, reserve_price: 0.008553, shed_price: 29.94, shed_price_full: 85.53}
