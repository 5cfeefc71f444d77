# A LoRA of SmolLM2-135M-Instruct on lakes of 4 × 4 tiles. The rate and the steps come from one trial run of GRPO.
sweep_version: 1
seeds: [0, 1, 2, 3, 4]
points: 2
options:
  trainer: benchmarks.steps.hooks:trainer
  evaluate: benchmarks.steps.hooks:evaluate
  model: HuggingFaceTB/SmolLM2-135M-Instruct
  size: 4
  credit: outcome
  num_generations: 8
  per_device_train_batch_size: 16
  max_steps: 8
  learning_rate: 4.0e-4
  logging_steps: 2
settings:
  GRPO, one sum: {rewards: sum}
  steps, discount 0: {rewards: steps, step_discount: 0.0}
