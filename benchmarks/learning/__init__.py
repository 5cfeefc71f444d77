"""The learning benchmark: credit rules compared on the built-in tasks. See docs/results.md."""
