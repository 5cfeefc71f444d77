"""Whether a launch can load a checkpoint's optimiser. Where it finds none, transformers starts a new one in silence."""

from pathlib import Path
from typing import Any

from transformers import Trainer, TrainingArguments

from ..errors import InputError
from .folder import read_manifest

_WHOLE = "one process or DDP"
_FSDP = {"FULL_STATE_DICT": "FSDP with FULL_STATE_DICT", "SHARDED_STATE_DICT": "FSDP with SHARDED_STATE_DICT"}
# Optimisers that keep the same state under different names.
_ALIKE = {"adamw_torch_fused": "adamw_torch"}


def check_optimizer(checkpoint: Path, args: TrainingArguments, trainer: Trainer | None = None) -> None:
    """Refuse a resume that would lose the optimiser. With no `trainer` yet, only as far as `args` tell."""
    if cause := _obstacle(checkpoint, args, trainer):
        gather = "" if any(checkpoint.glob("*.safetensors")) else " (gather its shards into a model first)"
        raise InputError(
            f"Cannot resume from {checkpoint}: {cause}. To start a new optimiser from its weights, give it as the "
            f"model{gather}, with another output_dir."
        )


def check_named_optimizer(args: TrainingArguments) -> None:
    """The same for a checkpoint that `args` name, so that the refusal comes before the model loads."""
    if isinstance(named := args.resume_from_checkpoint, str) and Path(named, "trainer_state.json").is_file():
        check_optimizer(Path(named), args)


def has_optimizer(checkpoint: Path) -> bool:
    return _saved_layout(checkpoint, {}) is not None


def _obstacle(checkpoint: Path, args: TrainingArguments, trainer: Trainer | None) -> str | None:
    settings = (read_manifest(checkpoint) or {}).get("settings", {})
    saved, layouts = _saved_layout(checkpoint, settings), _present_layouts(args, trainer)
    if saved is None:
        return None if args.save_only_model else "it holds no state of the optimiser and its schedule"
    # DeepSpeed's universal format is made for a change of layout.
    universal = args.deepspeed_plugin is not None and (checkpoint / "latest_universal").is_file()
    if saved not in layouts and not universal:
        return (
            f"its optimiser was saved under {saved} and cannot be loaded under {layouts[0]}. Launch as the run was "
            "launched"
        )
    present = getattr(args.optim, "value", args.optim)
    if _ALIKE.get(earlier := settings.get("optim", present), earlier) != _ALIKE.get(present, present):
        return f"it holds the state of optim={earlier}, and this run has {present}. Set optim back"
    if trainer is not None:
        adapter = (checkpoint / "adapter_config.json").is_file()
        whole = not adapter and (checkpoint / "config.json").is_file()
        if whole if hasattr(trainer.model, "peft_config") else adapter:
            return f"its optimiser trained {'an adapter' if adapter else 'a whole model'}, and this run's does not"
    return None


def _zero(stage: int, ranks: int) -> str:
    if stage == 0:
        return "DeepSpeed without ZeRO"
    return f"{'ZeRO-3' if stage == 3 else 'ZeRO-1 or ZeRO-2'} on {ranks} process{'es' * (ranks > 1)}"


def _saved_layout(checkpoint: Path, settings: dict[str, Any]) -> str | None:
    if any(checkpoint.glob("global_step*/*_model_states.pt")):
        shards = len(list(checkpoint.glob("global_step*/*zero_pp_rank_*_optim_states.pt")))
        stage = 3 if any(checkpoint.glob("global_step*/zero_pp_rank_*_model_states.pt")) else 2 if shards else 0
        return _zero(stage, settings.get("processes", shards))  # a node's own disk holds only some of the shards
    if not (checkpoint / "scheduler.pt").is_file():
        return None
    names = {
        "optimizer.pt": _WHOLE,
        "optimizer.bin": _FSDP["FULL_STATE_DICT"],
        "optimizer_0": _FSDP["SHARDED_STATE_DICT"],
    }
    return next((layout for name, layout in names.items() if (checkpoint / name).exists()), None)


def _present_layouts(args: TrainingArguments, trainer: Trainer | None) -> list[str]:
    """The layouts that this launch may be able to load, its own first."""
    if (plugin := args.deepspeed_plugin) is not None:
        # Without ZeRO, DeepSpeed still shards a bfloat16 model's optimiser.
        stages = [plugin.zero_stage] if plugin.zero_stage else [0, 2]
        return [_zero(stage, args.world_size) for stage in stages]
    if trainer is None:
        return [_WHOLE, *_FSDP.values()]  # whether FSDP is on is settled only when the accelerator is built
    if trainer.is_fsdp_enabled:
        kind = trainer.accelerator.state.fsdp_plugin.state_dict_type.name
        return [_FSDP.get(kind, _FSDP["SHARDED_STATE_DICT"])]
    return [_WHOLE]
