"""Each fast path against the plain one. A path that passes stays on, so the last trial is the run as it would be."""

from collections.abc import Generator
from dataclasses import replace

import torch
from accelerate.utils import gather_object

from ..passes.precision import working_dtype
from .findings import NO_FLAG, Findings, Measure, limits
from .problems import Row
from .trials import Paths, Response, Step, TrialTrainer

# In this order, because reuse needs the groups that placement keeps whole.
REMEDIES = {
    "packing": "--pack_sequences false",
    "skipping": "--skip_uniform_groups false",
    "placement": "--credit outcome",
    "reuse": "--reuse_policy_scores false",
}
NO_ORACLE = "credit='outcome' has no oracle"


def dtype_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def plainest_settings(trainer: TrialTrainer) -> str:
    """What is left to try when even the plain path fails."""
    if trainer._passes.scorer.config._attn_implementation not in ("sdpa", "eager"):
        return "--attn_implementation sdpa"
    if working_dtype(trainer.model, trainer.accelerator.mixed_precision) != torch.float32:
        return "--dtype float32 --bf16 false --fp16 false"
    return NO_FLAG


def check_head(trainer: TrialTrainer, findings: Findings, responses: list[Response]) -> None:
    """Every path scores through TRL's fused head, so no comparison between them would see a fault in it."""
    finding = findings.begin("scores against the model's logits", plainest_settings(trainer))
    response = max(responses, key=lambda response: len(response.ids))._replace(candidates=None)
    ids, length = torch.tensor([response.prompt_ids + response.ids]), len(response.ids)
    with torch.no_grad(), trainer.accelerator.autocast():
        logits = trainer.model(input_ids=ids.to(trainer.accelerator.device), use_cache=False).logits
    expected = (logits[0, -length - 1 : -1].float().cpu() / trainer.temperature).log_softmax(dim=-1)  # (T, V)
    errors = (trainer.log_probs([response]) - expected[range(length), response.ids]).abs()
    limit = limits(working_dtype(trainer.model, trainer.accelerator.mixed_precision))[0]
    finding.judge(Measure("nats a token", torch.cat(gather_object([errors])).mean().item(), limit))


def check_fast_paths(
    trainer: TrialTrainer, findings: Findings, rows: list[Row], responses: list[Response]
) -> Generator[None, None, Paths | None]:
    """Returns the paths that passed, or None if there is no plain step to compare them with."""
    precision, oracle = trainer.accelerator.mixed_precision, trainer.oracle
    policy_dtype = working_dtype(trainer.model, precision)
    own_dtype = working_dtype(oracle.model, precision) if oracle else policy_dtype

    def compared(step: Step, plain: Step, evidence_dtype: torch.dtype) -> list[Measure]:
        error = ((step.gradient - plain.gradient).norm() / plain.gradient.norm()).item()
        gradient = Measure("gradient", error, max(limits(policy_dtype)[1], limits(evidence_dtype)[1]))
        if oracle is None:
            return [gradient]
        error = (step.evidence - plain.evidence).abs().mean().item()
        return [Measure("evidence", error, limits(evidence_dtype)[0]), gradient]

    finding, paths = findings.begin("plain step", plainest_settings(trainer)), Paths()
    plain = yield from trainer.step(paths, rows, responses)
    if not plain.has_gradient:
        finding.detail = "the gradient is zero, or not finite"
        return None
    finding.judge(note=f"{sum(gather_object([sum(len(each.ids) for each in responses)]))} sampled tokens")

    finding, dtype = findings.begin("the oracle's dtype", f"--oracle_dtype {dtype_name(own_dtype)}"), own_dtype
    if oracle is None or trainer.oracle_dtype is None:
        refused = [note for note in trainer._passes.notes if "scoring" in note]
        finding.off(NO_ORACLE if oracle is None else next(iter(refused), f"its model's own, {dtype_name(own_dtype)}"))
    else:
        step = yield from trainer.step(replace(paths, oracle_dtype=True), rows, responses)
        coarser = max(own_dtype, trainer.oracle_dtype, key=limits)
        if finding.judge(*compared(step, plain, coarser), note=dtype_name(trainer.oracle_dtype)):
            paths, plain, dtype = replace(paths, oracle_dtype=True), step, trainer.oracle_dtype

    for name, remedy in REMEDIES.items():
        finding, tried = findings.begin(name, remedy), replace(paths, **{name: True})
        if reason := _why_off(trainer, name, tried):
            finding.off(reason)
            continue
        step = yield from trainer.step(tried, rows, responses)
        if finding.judge(*compared(step, plain, dtype)):
            paths = tried
    return paths


def _why_off(trainer: TrialTrainer, name: str, paths: Paths) -> str | None:
    savings, rule = trainer.savings, trainer.credit_rule
    if name == "skipping":
        return savings.why_not_skipped
    if rule is None:
        return NO_ORACLE
    if name == "packing":
        return None if any(trainer.packs) else savings.why_not_packed
    if name == "placement":
        return savings.why_not_rebalanced
    trainer.use(paths)
    last = trainer._generations[True]
    whole_groups = paths.placement and trainer._passes.policy.pads_little
    reasons = {
        "the oracle is a teacher, or has a dtype of its own": not (
            trainer._passes.plain_score_is_policys or rule.reads_policy
        ),
        "vLLM samples with top-k or top-p": last.holds("sampling_mask"),
        "a group's rows lie in several micro-steps": not (whole_groups or last.holds("old_per_token_logps")),
    }
    return savings.why_not_reused or next((reason for reason, holds in reasons.items() if holds), None)
