"""Does a teacher pay? `credit="distill"` against GRPO, the paper's rule and TRL's own distillation."""
