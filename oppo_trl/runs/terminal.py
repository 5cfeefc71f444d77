"""The terminal's log line: the few metrics that show whether a run is healthy. The loggers still get them all."""

from collections.abc import Mapping
from typing import Any

from transformers import PrinterCallback, ProgressCallback

from .meter import install_meter

# metric: how it is shown
_SHOWN = {
    "oppo/success_rate": "success {:.0%}",
    "reward": "reward {:.3g}",
    "oppo/uniform_groups": "uniform groups {:.0%}",
    "imitation/groups": "imitated {:.0%}",
    "completions/mean_length": "length {:,.0f}",
    "completions/clipped_ratio": "cut off {:.0%}",
    "entropy": "entropy {:.3g}",
    "kl": "kl {:.2g}",
    "grad_norm": "grad {:.3g}",
    "oppo/trust": "trust {:.2f}",
    "oppo/unhinted": "unhinted {:.0%}",
    "oppo/unfilled_groups": "unfilled {:.0%}",
    "step_time": "{:.3g} s/step",
}
_ONLY_IF_ANY = ("completions/clipped_ratio", "oppo/unhinted", "oppo/unfilled_groups")


def log_line(logs: Mapping[str, Any], step: int, last_step: int) -> str | None:
    """None for an entry that is not the trainer's own, such as a user's call of `log`."""
    if "train_runtime" in logs:
        return f"Training ended at step {step}, after {logs['train_runtime']:,.0f} s."
    # An evaluation's metrics have a prefix. Of several data sets, only the loss says which one it was.
    loss = next((name for name in logs if name == "loss" or name.endswith("_loss")), None)
    prefix = "" if loss == "loss" else "eval_"
    if loss is None or (prefix and f"{prefix}reward" not in logs):
        return None
    values = {name: logs.get(prefix + name) for name in _SHOWN}
    if values["reward"] == values["oppo/success_rate"]:
        del values["reward"]
    parts = [
        _SHOWN[name].format(value)
        for name, value in values.items()
        if value is not None and (value >= 0.005 or name not in _ONLY_IF_ANY)
    ]
    title = f"{loss.removesuffix('_loss')} at step {step}" if prefix else f"step {step}/{last_step}"
    return " | ".join([title, *parts])


class _Printer(PrinterCallback):
    def on_log(self, args: Any, state: Any, control: Any, logs: Any = None, **kwargs: Any) -> None:
        if (line := log_line(logs or {}, state.global_step, state.max_steps)) is None:
            super().on_log(args, state, control, logs, **kwargs)
        elif state.is_local_process_zero:
            print(line, flush=True)


class _Progress(ProgressCallback):
    def on_log(self, args: Any, state: Any, control: Any, logs: Any = None, **kwargs: Any) -> None:
        if (line := log_line(logs or {}, state.global_step, state.max_steps)) is None:
            super().on_log(args, state, control, logs, **kwargs)
        elif state.is_world_process_zero and self.training_bar is not None:
            self.training_bar.write(line)


def shorten_log(trainer: Any) -> None:
    """Replace the callback with which transformers prints every metric, unless `log_level` asks for detail."""
    install_meter(trainer)
    if trainer.args.log_level in ("info", "debug"):
        return
    callbacks = trainer.callback_handler.callbacks
    for i, callback in enumerate(callbacks):
        if short := {PrinterCallback: _Printer, ProgressCallback: _Progress}.get(type(callback)):
            callbacks[i] = short()
