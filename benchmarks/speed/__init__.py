"""Time and memory of an OPPO step against a step of stock GRPOTrainer: `python -m benchmarks.speed`."""
