# A LoRA of SmolLM2-135M-Instruct on two-step sums, for a laptop with no GPU.
# oppo-trl train --config smollm2_laptop
recipe_version: 1
output_dir: runs/smollm2_laptop

model_name_or_path: HuggingFaceTB/SmolLM2-135M-Instruct
# Built in. On GSM8K this model is almost never right, so no group would teach it anything.
dataset_name: practice-sums
# Each prompt holds a worked example, which shows the format.
instruction: ""

use_peft: true
lora_r: 16
lora_dropout: 0.0
lora_target_modules: all-linear
gradient_checkpointing: false

# 2 prompts a step, 8 responses each.
num_generations: 8
per_device_train_batch_size: 16
max_completion_length: 32

learning_rate: 2.0e-4
lr_scheduler_type: constant
max_steps: 30

logging_steps: 2
credit_log_steps: 2
save_steps: 10
save_total_limit: 1
