"""Evaluation: benchmarks, sampling, grading, pass@k and its intervals."""
