"""The parts that `OPPOTrainer` joins: rollouts, their placement on ranks, passes, checkpoints and the Hub."""
