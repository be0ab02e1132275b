# The protocol of Zhou and Zhu on ACTIVSg2000. docs/reference/reproduction.md lists what differs from their set-up.
name: paper2000
case: matpower:case_ACTIVSg2000
formulation: paper
limits: {margin: 0}
loads: {scale: [0.97, 1.03], largest: 400}
contingencies:
  - {branches: [1382]}
  - {branches: [2355, 2878]}
  - {branches: [940, 1382]}
  - {branches: [2240, 2356]}
  - {branches: [1921, 1960]}
  - {branches: [854, 874, 1225]}
samples: 2000
no_action_share: 0
noise: none
seed: 0
training: {buses: {most_varying: 50}, hidden: [50, 30, 20], test_share: 0.3, loss: absolute, epochs: 200}
evaluation: {samples: 4, unseen_pairs: 20}
