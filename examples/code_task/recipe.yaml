# Short programs, graded by their tests. The first test that a response fails is its hint.
# This runs the model's code, with your access to files and the network. From the top of the repository:
#   oppo-trl train --config examples/code_task/recipe.yaml --allow_code_execution
#   oppo-trl eval runs/code_task --dataset_name examples/code_task/problems.jsonl --max_completion_length 128 \
#       --allow_code_execution
recipe_version: 1
output_dir: runs/code_task

model_name_or_path: HuggingFaceTB/SmolLM2-135M-Instruct
use_peft: true
lora_dropout: 0.0  # so that the oracle can reuse the policy's scores

dataset_name: examples/code_task/problems.jsonl
reward_funcs: [code_reward]
hint_func: code_feedback
max_completion_length: 128

learning_rate: 1.0e-4
max_steps: 20
