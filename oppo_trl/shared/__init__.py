"""The jobs that `train`, `check` and `eval` have in common, each written once."""
