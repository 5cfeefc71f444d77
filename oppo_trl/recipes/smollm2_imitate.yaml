# The laptop run as GRPO, in which a group with no success is trained on its worked solution.
# oppo-trl train --config smollm2_imitate
recipe_version: 1
output_dir: runs/smollm2_imitate

# These two lines are the setting. They fit any recipe whose data has worked solutions.
credit: outcome
imitate_from: solution

model_name_or_path: HuggingFaceTB/SmolLM2-135M-Instruct
dataset_name: practice-sums
instruction: ""

use_peft: true
lora_r: 16
lora_dropout: 0.0
lora_target_modules: all-linear
gradient_checkpointing: false

num_generations: 8
per_device_train_batch_size: 16
# A longer solution would be left out.
max_completion_length: 32

learning_rate: 2.0e-4
lr_scheduler_type: constant
max_steps: 30

logging_steps: 2
save_steps: 10
save_total_limit: 1
