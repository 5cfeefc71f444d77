"""Does credit for each turn pay? Step rewards against GRPO with the same rewards as one sum."""
