# The paper's ablation table: Self-OPPO without each of its parts, for two H200 GPUs.
# oppo-trl sweep --settings paper_ablation
sweep_version: 1
config: qwen3_4b_self
output_dir: runs/paper_ablation
options:
  accelerate_config: zero3
  save_total_limit: 1

points: 2
evaluation:
  dataset_name: [math500, amc23, aime24, gpqa_diamond]
  num_samples: 16

settings:
  Self-OPPO: {}
  no anchoring: {anchor_direction: false}
  no tracking: {credit: evidence}
  no clipping: {evidence_clip: null}
  no prior: {prior_alpha: null}
  log lambda only: {credit: evidence, evidence_clip: null}
  GRPO: {credit: outcome}
