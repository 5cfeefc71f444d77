"""What to do next, in plain words and as flags."""

import json
import shlex
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from .diagnostics import Diagnostics
from .doubt import BesideDoubt
from .settings import CheckSettings
from .teacher import TeacherGain
from .trust import ValueTrust
from .verdict import INFORMATIVE, LATE, MIN_MIXED_PROBLEMS, MISLEADING, NOT_JUDGED, ONE_SIDED, Verdict

MANY = 0.5  # of the groups. With fewer all wrong, imitation has shown no clear gain
FIRM_TRUST = 0.5

_ONLY_CHECK = (
    *("num_problems", "wrong_answers", "backend", "batch_size", "vllm_options", "dtype", "output_dir"),
    *("mc_continuations", "mc_problems", "mc_segments", "teacher_samples"),
)
_PAPERS_RULE = ("evidence_clip", "anchor_direction", "credit_normalization")  # which credit="value" refuses
_OTHER_ORACLE = "or try a fuller hint or a teacher."

Flags = Mapping[str, Any]


@dataclass(frozen=True)
class Advice:
    verdict: str
    flags: list[str]  # for `oppo-trl train`
    command: str


def advise(
    verdict: Verdict,
    found: Diagnostics,
    trust: ValueTrust | None,
    doubt: BesideDoubt | None,
    settings: CheckSettings,
    given: Flags,
    *,
    has_solutions: bool,
    cut_off: float,
    teacher: TeacherGain | None = None,
    own_rule: str | None = None,
) -> Advice:
    """`given` holds the flags that the check was run with. `cut_off` is the share of responses with no end.

    `own_rule` is a rule of the user's, as `--credit` would name it.
    """
    if settings.wrong_answers:
        words = "This was a control, with the hints of other problems. Run the check without it for advice."
        return Advice(words, [], command_line("check", {k: v for k, v in given.items() if k != "wrong_answers"}))

    few = found.mixed_problems < MIN_MIXED_PROBLEMS
    one_sided = ONE_SIDED in verdict.reasons
    unsure = few or (verdict.label != INFORMATIVE and not verdict.conclusive and not one_sided)
    if teacher is not None and teacher.is_better and not own_rule:
        sentence, credit, unsure = (
            "Train towards the teacher, which has credit to give in every group.",
            "distill",
            False,
        )
    elif verdict.label == NOT_JUDGED or trust is None:
        sentence = f"The page shows where {own_rule} puts its credit." if own_rule else "Train with plain GRPO."
        credit, unsure = own_rule or "outcome", False
    elif few:
        sentence, credit = (
            (
                f"Too early to judge the oracle: only {found.mixed_problems} of {found.problems} problems got both "
                "right and wrong responses."
            ),
            "outcome",
        )
    elif one_sided:
        sentence, credit = "Only training can judge such hints. Train with them, beside --credit outcome.", "oppo"
    elif unsure:
        sentence, credit = "Too early to say whether the hint helps. Check more problems.", "outcome"
    else:
        sentence, credit = _choose_credit(verdict, trust, doubt.oracle_adds if doubt else None)
    if own_rule and credit != "outcome":
        credit = own_rule
    sentences, chosen = [*([teacher.sentence] if teacher else []), sentence], {"credit": credit}

    hard = found.all_wrong >= MANY
    if hard and credit != "distill":
        sentences.append(f"{found.all_wrong:.0%} of the groups were all wrong, and GRPO learns nothing from those.")
        if cut_off > 0.5:
            sentences.append(f"{cut_off:.0%} of the responses were cut off, so first raise max_completion_length.")
        if has_solutions:
            chosen["imitate_from"] = "solution"
            sentences.append(
                "Try training those on the data's worked solutions, beside a run without. That helps where the model "
                "lacks the method, but not where it only slips, and solutions in a foreign style can set it back."
            )
        else:
            sentences.append("Add easier problems, or a column of worked solutions for --imitate_from.")
    elif found.all_right > 0.5:
        sentences.append(f"{found.all_right:.0%} of the groups were all right, which teaches nothing. Add harder ones.")

    flags = [word for name, value in chosen.items() for word in (f"--{name}", value)]
    more = found.problems >= settings.num_problems  # else the data has no more
    if unsure and more and not (few and "imitate_from" in chosen):
        command = command_line("check", {**given, "num_problems": 4 * max(found.problems, 32)})
    else:
        command = command_line("train", _training_flags(given, settings, credit) | chosen)
    return Advice(" ".join(sentences), flags, command)


def _choose_credit(verdict: Verdict, trust: ValueTrust, adds: bool | None) -> tuple[str, str]:
    if verdict.label == MISLEADING:
        return f"The hint misleads the oracle. Train with plain GRPO, {_OTHER_ORACLE}", "outcome"
    if verdict.label != INFORMATIVE:
        return f"The hint adds nothing to the reward. Train with plain GRPO, {_OTHER_ORACLE}", "outcome"
    if verdict.informative_from in LATE:
        fault = "only late in a response, which says little about the reasoning"
    elif trust.trust == 0:
        fault = "but it blames right responses too often for --credit value to trust it"
    # Where doubt alone finds every slip, nothing can add to it. Blame that spares right responses is still of use.
    elif adds is False and trust.trust < FIRM_TRUST:
        fault = "but it adds nothing to the policy's own doubt"
    else:
        echo = " The policy's own doubt does so as well, but GRPO makes no use of that." * (adds is False)
        return f"The hint helps: the oracle tells right responses from wrong ones before they end.{echo}", "value"
    return f"The oracle tells right from wrong, {fault}. Train with plain GRPO, {_OTHER_ORACLE}", "outcome"


def _training_flags(given: Flags, settings: CheckSettings, credit: str) -> dict[str, Any]:
    """Those of `given` that training takes, and what it needs besides to sample as the check did."""
    unused = (
        *(_PAPERS_RULE if credit in ("outcome", "value", "distill") else ()),
        *(name for name in given if credit == "outcome" and name.startswith(("oracle", "teacher", "hint"))),
        # The teacher was compared with no hint, and so it should teach.
        *(("oracle_template", "hint_func") if credit == "distill" != settings.credit else ()),
    )
    flags = {name: value for name, value in given.items() if name not in (*_ONLY_CHECK, *unused)}
    if "backend" in given:
        flags["use_vllm"] = settings.backend == "vllm"
    if "config" not in given:
        if 8 % settings.num_generations:  # a batch must hold whole groups
            flags["per_device_train_batch_size"] = settings.num_generations
        return flags | {"max_completion_length": settings.max_completion_length, "output_dir": "out"}
    if credit in ("value", "distill"):  # undo the recipe's
        defaults = {name: getattr(CheckSettings, name) for name in _PAPERS_RULE}
        flags |= {name: value for name, value in defaults.items() if getattr(settings, name) != value}
    if credit == "distill" != settings.credit and settings.oracle_template != CheckSettings.oracle_template:
        flags["oracle_template"] = ""
    return flags


def command_line(command: str, flags: Flags) -> str:
    words = ["oppo-trl", command]
    for name, value in flags.items():
        parts = value if isinstance(value, list) else [value]
        texts = [part if isinstance(part, str) else json.dumps(part, default=str) for part in parts]
        words += [f"--{name}={texts[0]}"] if texts[0].startswith("-") else [f"--{name}", *texts]
    return shlex.join(words)
