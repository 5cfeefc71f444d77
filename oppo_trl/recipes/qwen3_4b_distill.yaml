# GRPO on Qwen3-4B-Instruct-2507, plus a pull towards Qwen3-32B, for two H200 GPUs and zero3.
# oppo-trl train --config qwen3_4b_distill --accelerate_config zero3
recipe_version: 1
output_dir: runs/qwen3_4b_distill

model_name_or_path: Qwen/Qwen3-4B-Instruct-2507
dataset_name: agentica-org/DeepScaleR-Preview-Dataset

# Run `oppo-trl check` with this recipe first: distillation pays only if the teacher is better at these problems.
# With --teacher_server_url it lives in a vLLM server, which leaves these GPUs 33 GB more each.
teacher_model_name_or_path: Qwen/Qwen3-32B
teacher_model_init_kwargs:
  dtype: bfloat16
# The policy answers with no thinking block, so the teacher must not expect one.
teacher_chat_template_kwargs:
  enable_thinking: false

variant: grpo
credit: distill
epsilon: 0.2

# 8 responses x 2 GPUs x 16 = 256 responses a step: 32 prompts, 8 responses each.
num_generations: 8
per_device_train_batch_size: 8
gradient_accumulation_steps: 16
max_prompt_length: 1024
max_completion_length: 8192
temperature: 1.0

learning_rate: 1.0e-6
weight_decay: 0.01
warmup_steps: 10
lr_scheduler_type: cosine
num_train_epochs: 1
# Gradient checkpointing is on by default.

# Compute in bfloat16, but load in float32: without ZeRO's master copy, most steps of 1e-6 would round away.
bf16: true
dtype: float32

use_vllm: true
vllm_mode: colocate
vllm_max_model_length: 9216
vllm_gpu_memory_utilization: 0.2
# A ratio per token: over 8,192 tokens, the product that TRL takes by default can drift far from 1.
vllm_importance_sampling_mode: token_truncate

logging_steps: 5
credit_log_steps: 25
save_steps: 50
save_total_limit: 2
