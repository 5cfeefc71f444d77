"""Problem files and Hub datasets, read into `prompt` and `answer`. Importing this loads no heavy library."""

from .columns import find_answer_column, read_answer
from .problems import load_problems
from .sources import read_rows

__all__ = ["find_answer_column", "load_problems", "read_answer", "read_rows"]
