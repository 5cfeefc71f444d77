"""Look at a model's credit, and judge its oracle, before any training."""

import json
import os
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from ..check.advice import Advice, advise
from ..check.diagnostics import Diagnostics, diagnose
from ..check.doubt import BesideDoubt, beside_doubt
from ..check.monte_carlo import Agreement, agreement
from ..check.rollouts import Problem, RewardFunc, Rollouts, evenly_hinted, hints_tell_outcome
from ..check.settings import CheckSettings, SampleSettings
from ..check.tables import Table, check_tables
from ..check.trust import ValueTrust, value_trust
from ..check.verdict import Verdict, judge
from ..errors import InputError
from .check_view import VERSION, check_view
from .overview import describe_records
from .page import Page, groups_page, save_text

__all__ = ["OracleCheck", "check_oracle", "sample_page"]


@dataclass(frozen=True, repr=False)
class OracleCheck:
    """Print it for the verdict and the tables. A notebook shows its page, which adds plots and the responses."""

    verdict: Verdict
    diagnostics: Diagnostics
    monte_carlo: Agreement | None
    settings: dict[str, Any]
    page: Page
    value_rule: ValueTrust | None = None
    doubt: BesideDoubt | None = None
    advice: Advice | None = None
    success: str | None = None  # what counted as right

    def _tables(self) -> list[Table]:
        return check_tables(self.diagnostics, self.monte_carlo, self.value_rule, self.doubt)

    def record(self) -> dict[str, Any]:
        """What `oracle-check.json` holds, and what the page is drawn from."""
        record = {"version": VERSION} | asdict(self) | {"tables": list(map(asdict, self._tables()))}
        del record["page"]
        return record

    def save(self, output_dir: str | Path) -> list[Path]:
        """Write `oracle-check.html` and `oracle-check.json`."""
        record = self.record()
        return [
            self.page.save(Path(output_dir) / "oracle-check.html"),
            save_text(Path(output_dir) / "oracle-check.json", json.dumps(record, indent=2, default=str) + "\n"),
        ]

    def __repr__(self) -> str:
        reasons = [textwrap.fill(reason, 110) for reason in self.verdict.reasons]
        parts = [*map(str, self._tables()), "\n".join([f"Verdict: {self.verdict.headline}", *reasons])]
        if self.success:
            parts.insert(0, textwrap.fill(f"Right means {self.success}", 110))
        if advice := self.advice:
            flags = [f"Advised flags: {' '.join(advice.flags)}"] * bool(advice.flags)
            parts.append("\n".join([textwrap.fill(advice.verdict, 110), f"Next: {advice.command}", *flags]))
        return "\n\n".join(parts)

    def _repr_html_(self) -> str:
        return self.page._repr_html_()


def check_oracle(
    model: Any,
    problems: Sequence[Problem] | None,
    *,
    teacher_model: Any = None,
    reward_func: RewardFunc | Sequence[RewardFunc] | None = None,
    hint_func: Callable[..., Any] | None = None,
    tools: Sequence[Callable[..., Any]] | None = None,
    environment_factory: Any = None,
    output_dir: str | Path | None = None,
    flags: Mapping[str, Any] | None = None,
    **settings: Any,
) -> OracleCheck:
    """Sample responses, score them with the oracle, and say whether its values predict their outcomes.

    Args:
        model: The policy: a Hub id, a checkpoint, a LoRA adapter, or a pair of a loaded model and its tokenizer.
        problems: Rows with `prompt` and `answer`, as `load_problems` returns them. None if the environment makes them.
        teacher_model: The oracle, given like `model`. Default: the policy itself.
        reward_func: A reward function with TRL's signature, or a list of them. Default: `answer_reward`.
        hint_func, tools, environment_factory: As for `OPPOTrainer`.
        output_dir: Where sampled responses are kept, so that a repeated call resumes. Default: nowhere.
        flags: The flags that the advised command repeats. Default: those that match these arguments.
        **settings: Fields of `CheckSettings`, which are the flags of `oppo-trl check`.
    """
    chosen = CheckSettings(**settings)
    task = {"hint_func": hint_func, "tools": tools, "environment_factory": environment_factory}
    if chosen.mc_continuations and (tools or environment_factory):
        raise InputError("mc_continuations cannot continue an episode with tools from its middle. Leave it out.")
    rollouts = Rollouts(model, problems, chosen, teacher_model, reward_func, output_dir, **task)
    shown = rollouts.groups()
    groups = list(map(evenly_hinted, shown))
    found = diagnose(groups, evidence_clip=chosen.evidence_clip, prior_alpha=chosen.prior_alpha)
    verdict, truth = judge(found, hints_tell_outcome(shown)), None
    if chosen.mc_continuations:
        continued = rollouts.continue_prefixes(
            groups[: chosen.mc_problems], chosen.mc_segments, chosen.mc_continuations
        )
        truth = agreement(groups, continued, evidence_clip=chosen.evidence_clip, prior_alpha=chosen.prior_alpha)
    log_probs = rollouts.policy_log_probs(groups)
    trust, doubt = value_trust(groups, log_probs), beside_doubt(groups, log_probs, evidence_clip=chosen.evidence_clip)
    names = {"model": _name(model), "teacher_model": None if teacher_model is None else _name(teacher_model)}
    if flags is None:
        teacher = {"teacher_model_name_or_path": names["teacher_model"]} if teacher_model is not None else {}
        flags = {"model_name_or_path": names["model"], "dataset_name": "PROBLEMS"} | teacher | settings
    facts: dict[str, Any] = {"has_solutions": rollouts.has_solutions, "cut_off": rollouts.share_cut_off(groups)}
    advice = advise(verdict, found, trust, doubt, chosen, _public(flags), **facts)
    success = " ".join(filter(None, [f"{rollouts.grader.success.describe()}.", rollouts.grader.success.doubt()]))
    check = OracleCheck(verdict, found, truth, names | _public(asdict(chosen)), Page(""), trust, doubt, advice, success)
    page = groups_page(_title(model, teacher_model), rollouts.tokenizer, shown, check=check_view(check.record()))
    return replace(check, page=page)


def sample_page(
    model: Any,
    problems: Sequence[Problem] | None,
    *,
    teacher_model: Any = None,
    reward_func: RewardFunc | Sequence[RewardFunc] | None = None,
    hint_func: Callable[..., Any] | None = None,
    tools: Sequence[Callable[..., Any]] | None = None,
    environment_factory: Any = None,
    **settings: Any,
) -> Page:
    """The credit that training would give freshly sampled responses. The arguments are those of `check_oracle`."""
    task = {"hint_func": hint_func, "tools": tools, "environment_factory": environment_factory}
    rollouts = Rollouts(model, problems, SampleSettings(**settings), teacher_model, reward_func, **task)
    facts = describe_records({"model": _name(model), "rule": "oppo"}) | {
        "Oracle": "the model itself" if teacher_model is None else _name(teacher_model),
        "Hint": "from hint_func" if hint_func else rollouts.settings.oracle_template,
    }
    return groups_page(_title(model, teacher_model), rollouts.tokenizer, rollouts.groups(), facts=facts)


def _public(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Without the Hub token that a mapping of loading options may hold, since pages get shared."""
    return {
        name: _public(value) if isinstance(value, Mapping) else value
        for name, value in settings.items()
        if name not in ("token", "hf_token", "use_auth_token")
    }


def _name(model: Any) -> str:
    return (model[0].name_or_path or type(model[0]).__name__) if isinstance(model, tuple) else os.fspath(model)


def _title(model: Any, teacher_model: Any) -> str:
    return ", scored by ".join(_name(one) for one in (model, teacher_model) if one is not None)
