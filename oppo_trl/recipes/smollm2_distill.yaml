# The laptop run as GRPO, plus a pull towards a teacher: the next larger model of the same family.
# oppo-trl train --config smollm2_distill
recipe_version: 1
output_dir: runs/smollm2_distill

# These two lines are the setting. They fit any recipe for which there is a stronger model.
credit: distill
teacher_model_name_or_path: HuggingFaceTB/SmolLM2-360M-Instruct

model_name_or_path: HuggingFaceTB/SmolLM2-135M-Instruct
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
max_steps: 12

logging_steps: 1
credit_log_steps: 1
save_steps: 4
save_total_limit: 1
