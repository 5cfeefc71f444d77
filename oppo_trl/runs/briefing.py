"""What a run has understood, in a few lines before its first step."""

from typing import Any

from ..oracle.hints import named_fields
from ..rollouts.generation import Generation
from ..rollouts.rows import answer_column, first_rows

SHOWN = 400  # characters of the hinted prompt


def briefing(trainer: Any, generation: Generation) -> str:
    args, passes = trainer.args, trainer._passes
    lines = {"success": trainer._sampler.success.describe()}
    if trainer.credit_rule is not None:
        lines["hint"] = _source_of_hints(trainer)
        lines["the oracle reads"] = _example(passes.consultant, generation)
        oracle = passes.consultant.oracle
        scorer = "the policy" if passes.teacher is None else args.teacher_model_name_or_path or "a teacher"
        lines["oracle"] = "; ".join(
            [scorer + (f", in {oracle.scorer.dtype}" if oracle.scorer.dtype else ""), *passes.notes]
        )
    if args.restart_from:
        lines["restarts"] = f"from {args.restart_from!r}, for groups with no success"
    if args.imitate_from:
        lines["imitation"] = f"of {args.imitate_from!r}, for groups with no success"
    reasons = {"skipping rows with no credit": passes.savings.no_skipping}
    if trainer.credit_rule is not None:
        reasons["packing"] = passes.savings.no_packing
        reasons["balancing ranks"] = passes.savings.no_moving
        reasons["reusing the policy's scores"] = passes.savings.no_reuse or _why_no_reuse(passes, generation)
    lines["savings on"] = ", ".join(name for name, reason in reasons.items() if not reason) or "none"
    lines |= {f"no {name}": reason for name, reason in reasons.items() if reason}
    return "\n".join(
        [
            f"OPPO, with credit={args.credit!r} and loss_type={args.loss_type!r}:",
            *(f"  {name}: {text}" for name, text in lines.items()),
        ]
    )


def _source_of_hints(trainer: Any) -> str:
    if trainer._sampler.hint_func is not None:
        return "from hint_func"
    template = trainer.args.oracle_template
    if "answer" not in named_fields(template):
        return repr(template)
    column = answer_column(first_rows(trainer.train_dataset, 1)[0], trainer.args.answer_column)
    return f"{template!r}, " + (f"with the answer column {column!r}" if column else "but the data has no answer column")


def _example(consultant: Any, generation: Generation) -> str:
    held = [rollout.content for rollout in generation.rollouts if rollout.content is not None]
    for content in sorted(held, key=lambda content: not content.hint):
        if (contexts := consultant.contexts(content)).has_hint:
            prompter = consultant.oracle.prompter
            text = prompter.text_of(contexts.hinted)
            return repr(text if len(text) <= SHOWN else f"{text[: SHOWN // 4]} … {text[-3 * SHOWN // 4 :]}")
    return "no hint yet. A group with none gets GRPO's update (oppo/unhinted)"


def _why_no_reuse(passes: Any, generation: Generation) -> str | None:
    if passes.teacher is not None:
        return "the teacher gives both scores"
    if not passes.plain_score_is_policys:
        return "the oracle computes more exactly than training does (see oracle_dtype)"
    if generation.holds("sampling_mask"):
        return "under top-k or top-p, vLLM's are taken over the sampled candidates"
    if not (generation.groups_whole or generation.holds("old_per_token_logps")):
        return "a group's rows do not all lie in one micro-step"
    return None
