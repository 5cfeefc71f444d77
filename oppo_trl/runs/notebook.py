"""A notebook's table of progress, with what the terminal's log line shows. Importing this needs IPython."""

import html
from typing import Any

from transformers.utils.notebook import NotebookProgressCallback

from .log_line import log_line, shown_metrics


class NotebookLog(NotebookProgressCallback):
    """Transformers shows only the loss, which in GRPO stays near 0 however much the model learns."""

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        super().on_train_begin(args, state, control, **kwargs)
        self.rows: list[dict[str, str]] = []
        self.training_tracker.inner_table = None

    def on_log(self, args: Any, state: Any, control: Any, logs: Any = None, **kwargs: Any) -> None:
        if (shown := shown_metrics(logs or {})) is None:
            return
        if self.training_tracker is None:  # an evaluation outside training
            print(log_line(logs, state.global_step, state.max_steps))
            return
        evaluation, metrics = shown
        self.rows.append({"step": html.escape(f"{state.global_step} {evaluation}".strip())} | metrics)
        # A warning sign gets its column when it first appears.
        columns = list({name: None for row in self.rows for name in row})
        self.training_tracker.inner_table = [columns, *([row.get(name, "") for name in columns] for row in self.rows)]
        self.training_tracker.display()

    def on_evaluate(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if self.training_tracker is not None:
            self.training_tracker.remove_child()
        self.prediction_bar = None
