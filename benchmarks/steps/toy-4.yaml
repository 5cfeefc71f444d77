# The toy model on lakes of 4 × 4 tiles, where the shortest way has 6 moves.
sweep_version: 1
seeds: [0, 1, 2, 3, 4]
points: 12
options:
  trainer: benchmarks.steps.hooks:trainer
  evaluate: benchmarks.steps.hooks:evaluate
  model: toy
  size: 4
  credit: outcome
  num_generations: 8
  per_device_train_batch_size: 32
  max_steps: 72
  learning_rate: [1.0e-3, 3.0e-3]
  logging_steps: 6
settings:
  GRPO, one sum: {rewards: sum}
  steps, discount 0: {rewards: steps, step_discount: 0.0}
  steps, discount 0.5: {rewards: steps, step_discount: 0.5}
  steps, discount 1: {rewards: steps, step_discount: 1.0}
  GiGPO: {rewards: sum, credit: "examples/gigpo.py:GiGPO"}
