"""The callback that measures a run for a sweep. It fits any `transformers.Trainer`."""

import os
import time
from collections.abc import Callable, Mapping
from typing import Any

from transformers import Trainer, TrainerCallback

from .curves import COMPARED_CURVES, success_in
from .readings import POINTS_VARIABLE, Readings


def install_meter(trainer: Trainer) -> None:
    """Add a `Meter` if a sweep has started this process."""
    if points := os.environ.get(POINTS_VARIABLE):
        trainer.add_callback(Meter(trainer, int(points)))


class Meter(TrainerCallback):
    """Notes what each step costs, and stops the clock at `points` evenly spread steps to keep the model.

    `score`, if given, evaluates the model there and then, in place of saving it. The last point is the caller's.
    """

    def __init__(self, trainer: Trainer, points: int, score: Callable[[], Any] | None = None) -> None:
        self.trainer, self.points, self.score = trainer, points, score
        self.readings = Readings(trainer.args.output_dir)
        self.spent = {"seconds": 0.0, "cpu_seconds": 0.0}
        self.counted = {"step": 0, "rollouts": 0.0, "tokens": 0.0}  # as of the last log

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if state.is_world_process_zero:
            for reading in self.readings.rewind(state.global_step):
                for totals in (self.spent, self.counted):
                    if totals.keys() <= reading.keys():
                        totals.update({name: reading[name] for name in totals})
            if not state.global_step:
                self.readings.add(0, began=time.time())
        self._start_clock()

    def _start_clock(self, *args: Any, **kwargs: Any) -> None:
        self.since = {"seconds": time.perf_counter(), "cpu_seconds": time.process_time()}

    # What follows a step's end is off the clock.
    on_evaluate = on_save = _start_clock

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        step, last, before = state.global_step, state.max_steps, self.since
        self._start_clock()
        self.spent = {name: spent + self.since[name] - before[name] for name, spent in self.spent.items()}
        fields: dict[str, Any] = {"max_steps": last, **self.spent}
        ends = step >= last or control.should_training_stop
        if not ends and step * self.points // last > (step - 1) * self.points // last:
            fields["point"] = True
            if self.score:
                fields["scores"] = self.score()
            else:
                self.trainer.save_model(str(self.readings.snapshot(step)))
        # Tokens are counted from the log.
        control.should_log |= ends or "point" in fields
        if state.is_world_process_zero:
            self.readings.add(step, **fields)
        self._start_clock()

    def on_log(self, args: Any, state: Any, control: Any, logs: Mapping[str, Any], **kwargs: Any) -> None:
        if state.is_world_process_zero and "loss" in logs:
            if (length := logs.get("completions/mean_length")) is not None:
                self._count_tokens(args, state.global_step, length, logs)
            curves = {name: logs.get(name) for name in COMPARED_CURVES} | success_in(logs)
            self.readings.add(state.global_step, curves=curves)
        self._start_clock()

    def _count_tokens(self, args: Any, step: int, length: float, logs: Mapping[str, Any]) -> None:
        """TRL's own `num_tokens` counts the prompts too, once for each response."""
        before = self.counted
        rows = args.per_device_train_batch_size * args.world_size * args.gradient_accumulation_steps
        fresh = (step - before["step"]) * rows / getattr(args, "num_iterations", 1)
        rollouts = logs.get("oppo/rollouts_total", before["rollouts"] + fresh)
        tokens = logs.get("oppo/tokens_total", before["tokens"] + (rollouts - before["rollouts"]) * length)
        self.counted = {"step": step, "rollouts": rollouts, "tokens": tokens}
        self.readings.add(step, rollouts=rollouts, tokens=tokens)
