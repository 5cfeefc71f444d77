"""Checkpoints that survive a kill at any moment, and a resume that continues exactly where the run stood."""

import inspect
import logging
import os
import shutil
import signal
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from accelerate.utils import gather_object, is_peft_model
from torch.utils.data import IterableDataset
from transformers import TrainerCallback
from transformers.integrations.deepspeed import is_deepspeed_zero3_enabled
from transformers.trainer_utils import SaveStrategy

from ..errors import InputError
from .folder import MANIFEST, Manifest, RunFolder, find_damage, list_files, read_manifest, seal
from .interrupts import HeldSignals
from .lock import check_lock, lock_folder
from .optimizer_state import check_optimizer, has_optimizer
from .records import FOLDER as CREDIT_RECORDS
from .settings import Settings, changes, describe

if TYPE_CHECKING:
    from trl import GRPOTrainer as _Trainer
else:
    _Trainer = object

logger = logging.getLogger(__name__)

# Names a file that is touched after each checkpoint, for a job script that must know whether the run got anywhere.
PROGRESS_FILE = "OPPO_TRL_PROGRESS_FILE"

# A saved place in the data means nothing once one of these has changed.
_BATCH_SETTINGS = {
    "generation_batch_size",
    "gradient_accumulation_steps",
    "num_generations",
    "num_iterations",
    "per_device_train_batch_size",
    "problems",
    "processes",
    "steps_per_generation",
}


def change_folder(args: Any, change: Callable[[], None]) -> None:
    """Have the processes that own a copy of the output folder change it, while the others wait."""
    state = args.distributed_state
    state.wait_for_everyone()
    if state.is_main_process:
        change()
    state.wait_for_everyone()
    if args.save_on_each_node:
        if state.is_local_main_process and not state.is_main_process:
            change()
        state.wait_for_everyone()


def last_whole_checkpoint(args: Any) -> Path | None:
    """The newest checkpoint in `args.output_dir` that is whole for every process. All of them must call this."""
    run = RunFolder(args.output_dir)
    damage = {step: find_damage(path) for step, path in run.checkpoints().items()}
    views = gather_object([damage])  # nodes with disks of their own may have been killed at different moments
    whole = set.intersection(*({step for step, fault in view.items() if fault is None} for view in views))
    last = max(whole, default=-1)
    faults = {step: fault or "some nodes lack it" for view in views for step, fault in view.items() if step > last}
    skipped = "; ".join(f"checkpoint-{step}: {fault}" for step, fault in sorted(faults.items()))
    if faults and not whole:
        raise InputError(
            f"{run.path} holds checkpoints, but none that is known to be whole ({skipped}). Choose another "
            "output_dir, or name a checkpoint that another trainer wrote with resume_from_checkpoint."
        )
    if faults and args.process_index == 0:
        logger.warning("Going back to checkpoint-%d (%s).", last, skipped)
    if not whole:
        return None
    if has_optimizer(run.checkpoint(last)):  # each caller has advice of its own for a checkpoint with none
        check_optimizer(run.checkpoint(last), args)
    return run.checkpoint(last)


def named_checkpoint(args: Any) -> str | None:
    """The checkpoint that `args` name. A flag brings `true` and `none` as texts, and neither is a name."""
    named = str(args.resume_from_checkpoint or None)
    return None if named.lower() in ("none", "true", "false") else named


def check_named_checkpoint(checkpoint: Path) -> None:
    """Refuse a checkpoint that is absent or damaged. One that another trainer wrote has no manifest, and passes."""
    if (checkpoint / MANIFEST).exists() and (fault := find_damage(checkpoint)):
        raise InputError(f"Cannot resume from {checkpoint}: {fault}. Name an earlier checkpoint.")
    manifest = read_manifest(checkpoint)
    if not (checkpoint / "trainer_state.json").is_file() or (manifest and "position" not in manifest):
        raise InputError(f"{checkpoint} is not a checkpoint. Name a folder such as OUTPUT_DIR/checkpoint-500.")


class _EpochEnd(TrainerCallback):
    """Knows when a step has ended its epoch, whose own logging, evaluation and save are still to come."""

    is_next = _save_waits = False

    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self.is_next = float(state.epoch).is_integer() or control.should_epoch_stop or control.should_training_stop
        # Evaluation draws random numbers, so the save must follow it.
        if self.is_next and control.should_save and args.eval_strategy == "epoch":
            self._save_waits, control.should_save = True, False

    def on_epoch_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        control.should_save |= self._save_waits
        self.is_next = self._save_waits = False


class _OnTrainBegin(TrainerCallback):
    def __init__(self, action: Callable[[], None]) -> None:
        self.action = action

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        self.action()


class CheckpointMixin(_Trainer):
    """Goes before `GRPOTrainer`, in a class that has `credit_state()` and `load_credit_state(state)`."""

    # What checkpoints record and a resume compares. The command line sets it, to cover the model and the data too.
    _run_settings: Settings | None = None
    _staging = False
    _model_files: list[str]
    _buffered_inputs: list[Any] | None
    # Whether a model in the output folder is this run's own, and so may be replaced.
    _owns_saved_model = False
    # The current epoch, and the optimiser step at which it began.
    _epoch_start = (0, 0)
    _saved_step: int | None = None
    _signals: HeldSignals
    _epoch_end: _EpochEnd
    # While a signal's checkpoint is written: what its step would have done without the signal.
    _interrupted: dict[str, bool] | None = None
    # Where a resume takes its random state from, if not from its checkpoint.
    _random_state: tempfile.TemporaryDirectory[str] | None = None

    @property
    def _run(self) -> RunFolder:
        return RunFolder(self.args.output_dir)

    def _settings(self) -> Settings:
        return self._run_settings or {**describe(self.args), "processes": self.args.world_size}

    def _warn_on_main(self, message: str, *values: Any) -> None:
        if self.is_world_process_zero():
            logger.warning(message, *values)

    # Resuming

    def train(
        self,
        resume_from_checkpoint: str | Path | bool | None = None,
        trial: Any = None,
        ignore_keys_for_eval: list[str] | None = None,
    ) -> Any:
        """Train. With `resume_from_checkpoint=True`, go on from the last whole checkpoint, if there is one."""
        with lock_folder(self.args):
            change_folder(self.args, self._run.recover)
            checkpoint = self._checkpoint_to_resume(resume_from_checkpoint)
            self._signals, self._epoch_end, self._saved_step = HeldSignals(), _EpochEnd(), None
            resume = _OnTrainBegin(lambda: self._finish_interrupted_step(checkpoint, trial, ignore_keys_for_eval))
            for callback in (self._epoch_end, resume):
                self.add_callback(callback)
            try:
                with self._signals.holding():
                    return super().train(checkpoint and str(checkpoint), trial, ignore_keys_for_eval)
            finally:
                for callback in (self._epoch_end, resume):
                    self.pop_callback(callback)

    def _checkpoint_to_resume(self, resume_from_checkpoint: str | Path | bool | None) -> Path | None:
        checkpoint = None
        if resume_from_checkpoint is True:
            checkpoint = last_whole_checkpoint(self.args)
            if checkpoint is None:
                self._warn_on_main("%s holds no checkpoint: training starts at step 0.", self.args.output_dir)
            elif not has_optimizer(checkpoint):
                raise InputError(
                    f"Cannot resume from {checkpoint}: save_only_model left out the optimiser. To go on with a new "
                    "optimiser and schedule, name that checkpoint and keep save_only_model on."
                )
        elif resume_from_checkpoint:
            checkpoint = Path(resume_from_checkpoint)
            check_named_checkpoint(checkpoint)
        if checkpoint:
            check_optimizer(checkpoint, self.args, self)
            if not has_optimizer(checkpoint):
                self._warn_on_main("%s holds only weights: the optimiser and its schedule start anew.", checkpoint)
        return checkpoint

    def _init_training_state(
        self,
        max_steps: int,
        num_update_steps_per_epoch: int,
        num_train_epochs: int,
        resume_from_checkpoint: str | None,
        trial: Any,
    ) -> tuple[int, int]:
        epoch, batches_done = super()._init_training_state(
            max_steps, num_update_steps_per_epoch, num_train_epochs, resume_from_checkpoint, trial
        )
        checkpoint = Path(resume_from_checkpoint) if resume_from_checkpoint else None
        if checkpoint and (manifest := read_manifest(checkpoint)):
            epoch, batches_done = self._restore(manifest, num_update_steps_per_epoch) or (epoch, batches_done)
        self._make_room(checkpoint, RunFolder(self._get_output_dir(trial)))
        self._choose_best_again()
        return epoch, batches_done

    def _restore(self, manifest: Manifest, steps_per_epoch: int) -> tuple[int, int] | None:
        """Load our part of a checkpoint. Returns the epoch and its batches done, if they still apply."""
        changed = changes(manifest["settings"], self._settings())
        if changed:
            self._warn_on_main("Resuming with changed settings: %s.", "; ".join(changed.values()))
        if self.args.sync_ref_model:
            self._warn_on_main("Checkpoints hold no reference model: it starts again from the first weights.")
        self.load_credit_state(manifest["credit"])
        if self.args.ignore_data_skip or changed.keys() & _BATCH_SETTINGS:
            return None
        position = manifest["position"]
        if position["micro_step"] % (self.args.steps_per_generation * self.num_iterations) == 0:
            # With no buffer TRL would work this count out from the step, wrongly after an epoch's short last step.
            self._step, self._buffered_inputs = position["micro_step"], []
        # Transformers finds the epoch by division, which fails for a stream: its length is not known.
        if position["steps_in_epoch"] == steps_per_epoch and not isinstance(self.train_dataset, IterableDataset):
            return position["epoch"] + 1, 0
        return position["epoch"], position["steps_in_epoch"] * self.args.gradient_accumulation_steps

    def _choose_best_again(self) -> None:
        """If the best value so far is another metric's, take this one's from the log, among the checkpoints left."""
        name = "eval_" + (self.args.metric_for_best_model or "").removeprefix("eval_")
        state, kept = self.state, self._run.checkpoints()
        values = [(entry["step"], entry[name]) for entry in state.log_history if entry.get(name) is not None]
        if not values or state.best_metric in (None, *(value for _, value in values)):
            return
        logged = {step: value for step, value in values if step in kept}
        step = (max if self.args.greater_is_better else min)(logged, key=logged.__getitem__, default=None)
        best = (None, None, None) if step is None else (step, logged[step], str(kept[step]))
        state.best_global_step, state.best_metric, state.best_model_checkpoint = best

    def _make_room(self, checkpoint: Path | None, run: RunFolder) -> None:
        """Set aside whatever the coming steps would overwrite or be confused with."""
        step = self.state.global_step
        own = checkpoint is not None and checkpoint.resolve().parent == run.path.resolve()
        self._owns_saved_model = own and step >= self.state.max_steps == (read_manifest(run.path) or {}).get("step")
        trained_in_place = Path(self.model.config.name_or_path or "\n").resolve() == run.path.resolve()

        def set_aside() -> None:
            names = [path.name for saved, path in run.checkpoints().items() if not own or saved > step]
            if not (self._owns_saved_model or trained_in_place):
                names += run.saved_model()
            run.set_aside([*names, CREDIT_RECORDS] if names and not own else names)

        change_folder(self.args, set_aside)
        if own:
            self._rotate(run)  # the kill may have come before it

    def _run_epoch(self, *args: Any, **kwargs: Any) -> None:
        loop = inspect.signature(super()._run_epoch).bind(*args, **kwargs).arguments
        if self.state.global_step >= self.state.max_steps or self.control.should_training_stop:
            # Killed after the last checkpoint. Transformers would take one step more before it looked at the count.
            self.control.should_training_stop = True
            return
        epoch, loader, steps_done = loop["epoch"], loop["train_dataloader"], 0
        if epoch == loop["epochs_trained"]:
            steps_done = loop["steps_trained_in_current_epoch"] // self.args.gradient_accumulation_steps
            if not isinstance(loader.dataset, IterableDataset):
                # TRL's sampler draws each epoch's order from one generator, so the past epochs' draws are made again.
                for _ in range(epoch):
                    next(iter(loader.batch_sampler), None)
        self._epoch_start = (epoch, self.state.global_step - steps_done)
        if self._random_state is not None:
            loop["resume_from_checkpoint"] = self._random_state.name
        super()._run_epoch(**loop)

    # Stopping on a signal

    def _maybe_log_save_evaluate(self, *args: Any, **kwargs: Any) -> None:
        step, control = partial(super()._maybe_log_save_evaluate, *args, **kwargs), self.control
        if not (number := self._signals.on_any_rank(self.accelerator)):
            lengthy = control.should_evaluate or control.should_save
            step()
            if not (lengthy and (number := self._signals.on_any_rank(self.accelerator))):
                return
        if self._epoch_end.is_next:  # transformers calls again at once, when all that this step owes is known
            return
        # Log and save, but leave the evaluation to the resume: the time may be short.
        only_model, saved = self.args.save_only_model, self._saved_step == self.state.global_step
        self._interrupted = due = {"evaluate": control.should_evaluate, "save": control.should_save or saved}
        control.should_save = only_model or due["evaluate"] or not saved
        self.args.save_only_model = control.should_evaluate = False  # this checkpoint must be one that can be resumed
        try:
            step()
        finally:
            self.args.save_only_model, self._interrupted = only_model, None
        checkpoint = self._run.checkpoint(self.state.global_step)
        self._warn_on_main(
            "%s: step %d is saved in %s. To resume, %s.%s",
            signal.Signals(number).name,
            self.state.global_step,
            checkpoint,
            "repeat the command" if self._run_settings else "call trainer.train(resume_from_checkpoint=True)",
            " That begins with this step's evaluation." * due["evaluate"],
        )
        self.accelerator.wait_for_everyone()
        if self._signals.release(number):
            control.should_training_stop = True
        elif due["evaluate"]:  # the script's own handler lets training go on
            self._evaluate_late(step, checkpoint, due["save"])

    def _finish_interrupted_step(self, checkpoint: Path | None, trial: Any, ignore_keys: list[str] | None) -> None:
        """Make the evaluation that a signal put off, from the random state that it would have had."""
        self._random_state = None
        due = checkpoint and (read_manifest(checkpoint) or {}).get("interrupted")
        if checkpoint is None or not due or not due["evaluate"] or self.args.eval_strategy == "no":
            return
        self._load_rng_state(str(checkpoint))
        # It reads the loss, the gradient's norm and the time only to log them, which the stop has done.
        step = partial(super()._maybe_log_save_evaluate, None, None, self.model_wrapped, trial, None, ignore_keys, None)
        self.control.should_log = False
        self._evaluate_late(step, checkpoint, due["save"])
        self._random_state = tempfile.TemporaryDirectory(prefix="oppo-trl-")
        self._save_rng_state(self._random_state.name)

    def _evaluate_late(self, step: Callable[[], None], checkpoint: Path, save_was_due: bool) -> None:
        """Evaluate the step that `checkpoint` already holds."""
        strategy = self.args.save_strategy
        self.control.should_evaluate, self.control.should_save = True, False
        if strategy == SaveStrategy.BEST:  # which would write the checkpoint again
            self.args.save_strategy, save_was_due = SaveStrategy.STEPS, True
        try:
            step()
        finally:
            self.args.save_strategy = strategy
        if save_was_due:
            self._keep_if_best(checkpoint)

    # Saving

    def _get_output_dir(self, trial: Any) -> str:
        folder = super()._get_output_dir(trial)
        return str(RunFolder(folder).partial) if self._staging else folder

    def _manifest(self) -> Manifest:
        return {
            "step": self.state.global_step,
            "finished": 0 < self.state.max_steps <= self.state.global_step,
            "model_files": self._model_files,
            "settings": self._settings(),
            "resumed_from": named_checkpoint(self.args),
        }

    def _save_checkpoint(self, model: Any, trial: Any) -> None:
        check_lock(self.args)
        run = RunFolder(self._get_output_dir(trial))
        checkpoint, best = run.checkpoint(self.state.global_step), self.state.best_model_checkpoint
        staged = run.partial / checkpoint.name
        self._staging = True
        try:
            super()._save_checkpoint(model, trial)
        finally:
            self._staging = False
        self.state.best_model_checkpoint = best  # transformers has looked for it among the staged
        if self._interrupted is None or self._interrupted["save"]:  # an unbroken run would have no such checkpoint
            self._keep_if_best(checkpoint)
        epoch, first_step = self._epoch_start
        contents = self._manifest() | {
            "credit": self.credit_state(),
            "position": {
                "epoch": epoch,
                "steps_in_epoch": self.state.global_step - first_step,
                "micro_step": self._step,
            },
            "has_optimizer": not self.args.save_only_model,
            "interrupted": self._interrupted,
        }

        def publish() -> None:
            if staged.exists():  # not if the nodes share the folder after all
                self.state.save_to_json(str(staged / "trainer_state.json"))  # it named the best checkpoint as staged
                seal(staged, contents)
                run.publish()

        change_folder(self.args, publish)
        self._saved_step = self.state.global_step
        self._check_every_rank_saved(checkpoint)
        if self.is_world_process_zero() and (progress := os.environ.get(PROGRESS_FILE)):
            with suppress(OSError):
                Path(progress).touch()
        if self.args.push_to_hub:
            self._push_from_checkpoint(str(checkpoint))
        self._rotate(run)  # only now that every node has the new checkpoint may an old one go

    def _keep_if_best(self, checkpoint: Path) -> None:
        if self.state.best_global_step == self.state.global_step:
            self.state.best_model_checkpoint = str(checkpoint)

    def _rotate(self, run: RunFolder) -> None:
        current = run.checkpoint(self.state.global_step)
        keep = [current, self.state.best_model_checkpoint or current]
        change_folder(self.args, lambda: run.rotate(self.args.save_total_limit, keep))

    def _check_every_rank_saved(self, checkpoint: Path) -> None:
        ranks = self.args.world_size
        if ranks == 1 or self.args.save_only_model or self.args.save_on_each_node:
            return
        if len(list(checkpoint.glob("rng_state_*.pth"))) < ranks:
            self._warn_on_main(
                "%s lacks the files of some ranks, and cannot be resumed. Put output_dir on a disk that all nodes "
                "share, or set save_on_each_node.",
                checkpoint,
            )

    def save_model(self, output_dir: str | None = None, _internal_call: bool = False) -> None:
        """Save a model that plain transformers loads. Under ZeRO-3 and FSDP, every process must call this."""
        run = self._run
        folder = Path(output_dir or run.path)
        if self._staging:
            # A resume needs no gathered copy, so a checkpoint gets one only if it is configured or will be uploaded.
            if self.args.push_to_hub and self.args.hub_strategy != "end":
                self._write_model(folder)
            else:
                super().save_model(str(folder), _internal_call=True)
            self._model_files = list_files(folder)
            self.accelerator.wait_for_everyone()  # the other ranks' state must not be listed as part of the model
        elif folder.resolve() == run.path.resolve():
            self._save_final_model(run)
        else:
            self._write_model(folder)
        if self.args.push_to_hub and not _internal_call:
            self.push_to_hub(commit_message="Model save")

    def _save_final_model(self, run: RunFolder) -> None:
        # No barrier here: DDP scripts often save from the main process alone.
        if self.args.should_save:
            run.publish()
            shutil.rmtree(run.partial_model, ignore_errors=True)
        self._write_model(run.partial_model)
        if self.args.should_save and run.partial_model.exists():
            (run.partial_model / "README.md").unlink(missing_ok=True)  # peft's card would replace ours
            self._model_files = list_files(run.partial_model)
            self.state.save_to_json(str(run.partial_model / "trainer_state.json"))
            if not self._owns_saved_model:
                run.set_aside(run.saved_model())
            self.create_model_card()
            seal(run.partial_model, self._manifest())
            run.publish()
        self._owns_saved_model = True

    def _write_model(self, folder: Path) -> None:
        # Transformers writes no weights for a sharded FSDP state, nor for ZeRO-3 unless it is configured to gather.
        engine = self.deepspeed
        if engine is not None and engine.zero_optimization_stage() == 3:
            weights = engine._zero3_consolidated_16bit_state_dict(exclude_frozen_parameters=is_peft_model(self.model))
        elif self.is_fsdp_enabled:
            weights = self.accelerator.get_state_dict(self.model)
        else:
            super().save_model(str(folder), _internal_call=True)
            return
        if self.is_world_process_zero():  # the only process that the shards are gathered on
            self._save(str(folder), state_dict=weights)

    def _save(self, output_dir: str | None = None, state_dict: dict[str, Any] | None = None) -> None:
        sharded = is_deepspeed_zero3_enabled() or self.is_fsdp_enabled or self.is_distributed_loading_by_transformers
        if sharded or not self.args.save_on_each_node:
            super()._save(output_dir, state_dict)
            return
        # `save_pretrained` writes on rank 0 alone, which would leave the other nodes no weights to resume from.
        self.model.should_save_on_this_rank = lambda is_main_process: is_main_process
        try:
            super()._save(output_dir, state_dict)
        finally:
            del self.model.should_save_on_this_rank
