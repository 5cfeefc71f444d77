"""When a served teacher stops answering, the last whole step is saved, and the run ends on every rank."""

import copy
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from ..oracle.served import TeacherUnavailable
from .checkpoints import CheckpointMixin


class _BetweenSteps(NamedTuple):
    """What sampling changes before the teacher is asked. The weights change only afterwards."""

    credit: dict[str, Any]
    micro_step: int
    tokens_seen: int
    owed: dict[str, bool] | None  # the step's evaluation, if that is still to come


class TeacherOutageMixin(CheckpointMixin):
    _between_steps: _BetweenSteps | None = None

    def _run_epoch(self, *args: Any, **kwargs: Any) -> None:
        try:
            super()._run_epoch(*args, **kwargs)
        except TeacherUnavailable as error:
            raise TeacherUnavailable(
                f"The teacher's server {error} {self._save_last_whole_step()}Once the server runs again, "
                + ("repeat the command." if self._run_settings else "call trainer.train(resume_from_checkpoint=True).")
            ) from error

    def _maybe_log_save_evaluate(self, *args: Any, **kwargs: Any) -> None:
        if self.control.should_evaluate:
            self._remember({"evaluate": True, "save": self.control.should_save})
        super()._maybe_log_save_evaluate(*args, **kwargs)
        self._remember(None)

    def _remember(self, owed: dict[str, bool] | None) -> None:
        if self.args.teacher_server_url is None:
            return
        if self._between_steps is None:
            self._random_folder = TemporaryDirectory(prefix="oppo-trl-")
        self._save_rng_state(self._random_folder.name)
        credit = copy.deepcopy(self.credit_state())
        self._between_steps = _BetweenSteps(credit, self._step, self.state.num_input_tokens_seen, owed)

    def _save_last_whole_step(self) -> str:
        """Undo the step under way, so that a resume takes it as an unbroken run would have. Says where it saved."""
        last, self._between_steps = self._between_steps, None
        self.model.zero_grad()
        if last is None:
            return "No step was taken. "
        self._load_rng_state(self._random_folder.name)
        self.load_credit_state(last.credit)
        self._step, self._buffered_inputs, self.state.num_input_tokens_seen = last.micro_step, None, last.tokens_seen
        only_model, self.args.save_only_model, self._interrupted = self.args.save_only_model, False, last.owed
        try:
            if only_model or self._saved_step != self.state.global_step:
                self._save_checkpoint(self.model_wrapped, None)
        finally:
            self.args.save_only_model, self._interrupted = only_model, None
        return f"Step {self.state.global_step} is saved in {self._run.checkpoint(self.state.global_step)}. "
