"""What a run tells its user: `oppo/` metrics, warnings and credit records."""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from transformers import TrainerCallback

from ..rollouts.batch import Rollout, outcomes_of
from ..rollouts.generation import Generation
from ..rollouts.ledger import Ledger
from ..trl_compat import get_config_model_id
from .briefing import briefing
from .records import CreditLog

logger = logging.getLogger(__name__)

PATIENCE = 5  # generations in a row with nothing to learn from, before we say why


class Monitor(TrainerCallback):
    def __init__(self, trainer: Any) -> None:
        self.trainer, self.args = trainer, trainer.args
        about = {"model": get_config_model_id(trainer.model.config) or None, "rule": self.args.credit}
        self.credit_log = CreditLog(self.args.output_dir, trainer._tokenizer, self.args.credit_log_max_mb, about)
        self._judges: list[int] | None = None  # the success rewards that have been announced
        self._barren = 0
        self._solutions: Counter[str] = Counter()
        self._said: set[str] = set()

    def on_train_begin(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if state.is_world_process_zero:
            self.credit_log.rewind(state.global_step)

    @property
    def metrics(self) -> dict[str, list[float]]:
        return self.trainer._metrics["train" if self.trainer.model.training else "eval"]

    def log(self, values: Mapping[str, float], prefix: str = "oppo") -> None:
        for name, value in values.items():
            self.metrics[f"{prefix}/{name}"].append(value)

    @contextmanager
    def apart(self, prefix: str) -> Iterator[None]:
        """Keep what TRL logs meanwhile out of its usual metrics, so that `reward` is the reward without help."""
        usual = self.metrics
        diverted: dict[str, list[float]] = defaultdict(list)
        self.trainer._metrics["train"] = diverted
        try:
            yield
        finally:
            self.trainer._metrics["train"] = usual
        usual["num_tokens"] = diverted["num_tokens"]
        self.log({"reward": diverted["reward"][-1]}, prefix)

    def brief(self, generation: Generation) -> None:
        """Say what was understood before the first step, and again if another reward turns out to mean success."""
        success = self.trainer._sampler.success
        if not (self.trainer.model.training and self.trainer.accelerator.is_main_process):
            return
        if self._judges is None:
            print(briefing(self.trainer, generation), flush=True)
        elif set(success.used) - set(self._judges):
            print(f"OPPO: success is now {success.describe()}", flush=True)
        self._judges = [*{*(self._judges or ()), *success.used}]

    def warn_once(self, topic: str, message: str) -> None:
        if topic not in self._said and self.trainer.accelerator.is_main_process:
            self._said.add(topic)
            logger.warning(message)

    def saw_batch(self, rollouts: Sequence[Rollout], group_size: int) -> None:
        """Called for each batch that is sampled, before dynamic sampling drops any of it."""
        outcomes = outcomes_of(rollouts, group_size)
        self.log({"uniform_groups": 1 - outcomes.in_mixed_group().float().mean().item()})
        self._success_rate = outcomes.successes.nanmean().item()
        self.log({"success_rate": self._success_rate})
        if all(rollout.cut_off for rollout in rollouts):
            masked = (
                ", and mask_truncated_completions leaves nothing to train on" * self.args.mask_truncated_completions
            )
            self.warn_once(
                "cut off",
                f"Every response of a batch was cut off at max_completion_length={self.args.max_completion_length}"
                f"{masked}. Raise it, or turn the model's thinking off (chat_template_kwargs). If the responses run on "
                "after their answer, check the tokenizer's eos_token.",
            )

    def saw_solutions(self, groups: int, found: int, fitting: int, accepted: int) -> None:
        """Of a batch's groups with no success, `found` had a solution, some of which fitted and were graded right."""
        self.log({"groups": accepted / groups}, "imitation")
        if not found:
            return
        self.log({"too_long": 1 - fitting / found, "rejected": (fitting - accepted) / found}, "imitation")
        self._solutions.update(found=found, long=found - fitting, rejected=fitting - accepted)
        seen = self._solutions
        if seen["found"] >= PATIENCE and 2 * (seen["long"] + seen["rejected"]) > seen["found"]:
            self.warn_once(
                "solutions",
                f"Of {seen['found']} solutions in {self.args.imitate_from!r}, {seen['long']} were longer than "
                f"max_completion_length and {seen['rejected']} were not graded right, so those were not imitated. "
                "Raise the limit, or write the solutions in the format that the reward asks for.",
            )

    def saw_shortfall(self, missing: int, wanted: int) -> None:
        self.log({"unfilled_groups": missing / wanted})
        if missing:
            self.warn_once(
                "unfilled",
                f"Dynamic sampling found {wanted - missing} of {wanted} mixed groups in "
                f"{self.args.dynamic_sampling_rounds} rounds, and training goes on with those. oppo/unfilled_groups "
                "logs each shortfall. Raise dynamic_sampling_rounds, or use problems that the model sometimes solves.",
            )

    def saw_generation(self, ledger: Ledger, sampled: int) -> None:
        """Called for each generation that is trained on."""
        self.log({"rollouts": sampled})
        self.metrics["oppo/rollouts_total"] = [self.trainer._sampler.spent]
        self._barren = 0 if any(ledger.live) else self._barren + 1
        if self._barren < PATIENCE:
            return
        if math.isnan(self._success_rate):
            advice = "Every reward is None: check the answer column and the reward function."
        elif self._success_rate < 0.5:
            advice = (
                "The responses are wrong. Read some (log_completions=True): if they are cut off, raise "
                "max_completion_length; if they give no boxed answer, ask for one in the prompt. Otherwise try "
                "imitate_from, easier problems, a stronger model or a larger num_generations."
            )
        else:
            advice = "The responses are right. Try harder problems, a higher temperature or dynamic_sampling=True."
        self.warn_once(
            "barren",
            f"No group has been mixed for {PATIENCE} generations, so the policy loss is zero and nothing is learnt: "
            f"credit comes from comparing responses to one prompt whose rewards differ. {advice}",
        )

    def saw_credit(self, ledger: Ledger) -> None:
        """Called on every rank, once a generation has all its credit."""
        training, every = self.trainer.model.training, self.args.credit_log_steps
        if training and every:
            step = self.trainer.state.global_step
            micro_steps = self.args.steps_per_generation * self.args.num_iterations
            steps = max(1, micro_steps // self.args.gradient_accumulation_steps)  # that this generation serves
            if (step + steps) // every > step // every:
                groups = ledger.sample(self.args.credit_log_groups)
                if self.trainer.accelerator.is_main_process:
                    self.credit_log.write(step + 1, groups)
        if self.trainer.credit_rule is not None:
            self.log(self.trainer.credit_rule.metrics() | ledger.close(learn=training))

    def saw_rows(self, rows: Sequence[int | None]) -> None:
        """Called for each micro-batch that gets token credit."""
        if None in rows:
            self.warn_once(
                "foreign rows",
                "The batch holds responses that were rewritten or brought in after sampling. The oracle has not scored "
                "them, so they keep their one advantage, as in GRPO.",
            )
        if self.trainer._passes.savings.own_loss:
            self.warn_once(
                "own loss",
                "This subclass has a _compute_loss of its own. Its inputs['advantages'] has the shape (B, T), a value "
                "for each token, so it must not be unsqueezed.",
            )

    def step_is_logged(self) -> bool:
        """Whether the optimiser step under way ends in a line of the log."""
        state = self.trainer.state
        step = state.global_step + 1
        if step >= state.max_steps or (step == 1 and self.args.logging_first_step):
            return True
        if self.args.logging_strategy == "epoch":
            return step % 10 == 1
        return self.args.logging_strategy == "steps" and step % state.logging_steps == 0

    def saw_loss(self, complete: bool) -> None:
        """Withdraw what TRL's loss has just logged about every token, if it was computed without some of them."""
        if complete and self.metrics.get("entropy", [0])[-1:] != [0]:  # 0: every token was masked
            return
        for name, values in self.metrics.items():
            if values and (name == "entropy" or name.startswith("sampling/")):
                values[-1] = math.nan
