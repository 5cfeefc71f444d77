# The paper's main table: eight methods on seven benchmarks, for two H200 GPUs.
# oppo-trl sweep --settings paper_main --allow_code_execution
# For its second half, add: --config phi4_mini_teacher --output_dir runs/paper_main_phi4
# Its SFT row is left out, since the paper gives no set-up for it.
sweep_version: 1
config: qwen3_4b_teacher
output_dir: runs/paper_main
options:
  accelerate_config: zero3
  save_total_limit: 1

points: 2
evaluation:
  dataset_name: [gsm8k, math500, amc23, aime24, gpqa_diamond, arc_challenge, livecodebench]
  num_samples: 16

settings:
  GRPO:
    <<: &no_teacher
      teacher_model_name_or_path: null
      teacher_model_init_kwargs: null
      teacher_chat_template_kwargs: null
      vllm_gpu_memory_utilization: 0.4
    credit: outcome
  Dr.GRPO: {<<: *no_teacher, credit: outcome, variant: dr_grpo}
  DAPO: {<<: *no_teacher, credit: outcome, variant: dapo}
  # As the paper's "method spectrum" defines it, which is not its authors' program.
  SDPO: {<<: *no_teacher, credit: evidence}
  Self-OPPO: {<<: *no_teacher}
  Teacher-OPPO: {}
  Self-OPPO on DAPO: {<<: *no_teacher, variant: dapo}
  Teacher-OPPO on DAPO: {variant: dapo}
