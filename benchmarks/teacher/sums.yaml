# The laptop task. A step with the teacher takes about twice as long, so that setting gets half of the steps.
sweep_version: 1
config: smollm2_laptop
seeds: [0, 1, 2, 3]
points: 3
options: {credit_log_steps: null, save_strategy: "no"}
evaluation: {max_problems: 120, batch_size: 60}
settings:
  GRPO: {credit: outcome}
  distill: {credit: distill, teacher_model_name_or_path: HuggingFaceTB/SmolLM2-360M-Instruct, max_steps: 15}
