# The protocol of Zhou and Zhu on IEEE 118. docs/reference/reproduction.md lists what differs from their set-up.
name: paper118
case: pglib:case118_ieee
formulation: paper
limits: {margin: 0}
loads: {scale: [0.95, 1.05]}
contingencies:
  - {branches: [107]}
  - {branches: [104]}
  - {branches: [8]}
  - {branches: [38, 127]}
  - {branches: [51, 102]}
  - {branches: [38, 51, 107]}
samples: 2000
no_action_share: 0
noise: none
seed: 0
training: {hidden: [40, 30, 20], test_share: 0.3, loss: absolute, epochs: 200}
