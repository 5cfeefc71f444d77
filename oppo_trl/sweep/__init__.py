"""Train settings over seeds, and say which is better. Importing this loads no heavy library."""

from .api import Sweep, read_sweep, run_sweep

__all__ = ["Sweep", "read_sweep", "run_sweep"]
