"""A `datasets` feature for JSON that gives back what was stored."""

import json
from typing import Any

from datasets import Json


class ExactJson(Json):
    """`Json` reads 0.3 as 0.30000000000000004 and refuses large integers, and a chat template would show that."""

    def encode_example(self, example_data: Any) -> Any:
        return None if example_data is None else json.dumps(example_data)

    def decode_example(self, example_data: Any, token_per_repo_id: Any = None) -> Any:
        return None if example_data is None else json.loads(example_data)
