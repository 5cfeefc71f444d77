"""Each fast path against the plain one. A path that passes stays on, so the last trial is the run as it would be."""

from collections.abc import Generator
from dataclasses import replace

import torch
from accelerate.utils import gather_object
from torch import Tensor

from ..credit.distill import top_k_of
from ..passes.generate import why_not_shared
from ..passes.packing import PackedRow, Pair
from ..passes.precision import working_dtype
from ..trl_compat.patches import overriding
from .findings import NO_FLAG, Findings, Measure, limits
from .problems import SHARED_TOKENS, Row
from .trials import Paths, Response, Step, TrialTrainer

# In this order, because reuse needs the groups that placement keeps whole.
REMEDIES = {
    "packing": "--pack_sequences false",
    "skipping": "--skip_uniform_groups false",
    "placement": NO_FLAG,
    "reuse": "--reuse_policy_scores false",
}
NO_ORACLE = "this credit rule has no oracle"


def dtype_name(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def plainest_settings(trainer: TrialTrainer, otherwise: str = NO_FLAG, any_dtype: bool = False) -> str:
    """What is left to try when even the plain path fails."""
    if trainer._passes.scorer.config._attn_implementation not in ("sdpa", "eager"):
        return "--attn_implementation sdpa"
    if not any_dtype and _policy_dtype(trainer) != torch.float32:
        return "--dtype float32 --bf16 false --fp16 false"
    return otherwise


def _policy_dtype(trainer: TrialTrainer) -> torch.dtype:
    return working_dtype(trainer.model, trainer.accelerator.mixed_precision)


def check_shared_sampling(
    trainer: TrialTrainer, findings: Findings, sampled: list[Response], entropies: list[Tensor]
) -> None:
    """The sampler that reads each prefix once must have drawn from what the model gives each response alone."""
    finding = findings.begin("shared prefixes in sampling", plainest_settings(trainer))
    if not all(gather_object([bool(entropies)])):
        other = "vLLM samples" if trainer.use_vllm else "a sampling option needs transformers' own loop"
        return finding.off(other if trainer.use_vllm else why_not_shared(trainer.model) or other)
    errors = []
    for response, found in zip(sampled, entropies[0].cpu(), strict=True):
        table = trainer.whole_log_probs(response)
        errors.append(found[: len(table)] + (table.exp() * table).nansum(dim=-1))
    error = torch.cat(gather_object(errors)).abs().mean().item()
    finding.judge(Measure("entropy, in nats", error, limits(_policy_dtype(trainer))[0]))


def check_head(trainer: TrialTrainer, findings: Findings, responses: list[Response]) -> None:
    """Every path scores through TRL's fused head, so no comparison between them would see a fault in it."""
    finding = findings.begin("scores against the model's logits", plainest_settings(trainer))
    response = max(responses, key=lambda response: len(response.ids))._replace(candidates=None)
    expected = trainer.whole_log_probs(response)[range(len(response.ids)), response.ids]
    errors = torch.cat(gather_object([trainer.log_probs([response]) - expected]))
    finding.judge(Measure("nats a token", errors.abs().mean().item(), limits(_policy_dtype(trainer))[0]))


def check_fast_paths(
    trainer: TrialTrainer, findings: Findings, rows: list[Row], responses: list[Response]
) -> Generator[None, None, Paths | None]:
    """Returns the paths that passed, or None if there is no plain step to compare them with."""
    precision, oracle = trainer.accelerator.mixed_precision, trainer.oracle
    policy_dtype = _policy_dtype(trainer)
    own_dtype = (
        working_dtype(oracle.model, None if trainer.teacher_is_served else precision) if oracle else policy_dtype
    )

    over_policy = limits(policy_dtype)[0] if trainer.credit_rule and trainer.credit_rule.distills else 0.0

    def compared(step: Step, plain: Step, evidence_dtype: torch.dtype) -> list[Measure]:
        error = ((step.gradient - plain.gradient).norm() / plain.gradient.norm()).item()
        gradient = Measure("gradient", error, max(limits(policy_dtype)[1], limits(evidence_dtype)[1]))
        if oracle is None:
            return [gradient]
        error = (step.evidence - plain.evidence).abs().mean().item()
        return [Measure("evidence", error, max(limits(evidence_dtype)[0], over_policy)), gradient]

    finding, paths = findings.begin("plain step", plainest_settings(trainer)), Paths()
    plain = yield from trainer.step(paths, rows, responses)
    if not plain.has_gradient:
        finding.detail = "the gradient is zero, or not finite"
        return None
    finding.judge(note=f"{sum(gather_object([sum(len(each.ids) for each in responses)]))} sampled tokens")

    rule, top_k = trainer.credit_rule, top_k_of(trainer.credit_rule)
    finding = findings.begin("distillation", "--distill_top_k 0" if top_k else plainest_settings(trainer))
    if rule is None or not rule.distills:
        finding.off("this credit rule does not distil")
    elif trainer._trl.samples_with_candidates:
        finding.off("vLLM samples with top-k or top-p")
    else:
        with overriding(trainer, by_logits=True):
            step = yield from trainer.step(paths, rows, responses)
        form = f"a KL over {top_k} tokens" if top_k else "the sampled token"
        finding.judge(compared(plain, step, policy_dtype)[-1], note=f"{form}, against the same loss on whole logits")

    finding, dtype = findings.begin("the oracle's dtype", f"--oracle_dtype {dtype_name(own_dtype)}"), own_dtype
    if oracle is None or trainer.oracle_dtype is None:
        refused = [note for note in trainer._passes.notes if "scoring" in note]
        finding.off(NO_ORACLE if oracle is None else next(iter(refused), f"its model's own, {dtype_name(own_dtype)}"))
    else:
        tried, measures, note = replace(paths, oracle_dtype=True), [], ""
        if trainer.oracle_dtype == torch.float16:
            fallback = oracle.scorer.fallback
            with overriding(trainer, oracle_dtype=fallback):
                step = yield from trainer.step(tried, rows, responses)
            evidence = compared(step, plain, max(own_dtype, fallback, key=limits))[0]
            measures, note = (
                [replace(evidence, name="its fall-back's")],
                f", or after an overflow {dtype_name(fallback)}",
            )
        step = yield from trainer.step(tried, rows, responses)
        measures[:0] = compared(step, plain, max(own_dtype, trainer.oracle_dtype, key=limits))
        if finding.judge(*measures, note=dtype_name(trainer.oracle_dtype) + note):
            paths, plain, dtype = tried, step, trainer.oracle_dtype

    for name, remedy in REMEDIES.items():
        finding, tried = findings.begin(name, remedy), replace(paths, **{name: True})
        if not (reason := _why_off(trainer, name)):
            step = yield from trainer.step(tried, rows, responses)
            reason = trainer._passes.why_not_reused(trainer._generations[True]) if name == "reuse" else None
        if reason:
            finding.off(reason)
            continue
        measures = compared(step, plain, dtype)
        if name == "packing":  # rows that share nearly everything attend in another way
            alike = [row | {"prompt": rows[0]["prompt"]} for row in rows]
            short = [each.resized(SHARED_TOKENS + 1) for each in responses]
            unpacked = yield from trainer.step(paths, alike, short)
            tree = yield from trainer.step(tried, alike, short)
            measures.append(replace(compared(tree, unpacked, dtype)[-1], name="with one prompt for all"))
        if finding.judge(*measures, note=_sharing(responses) * (name == "packing")):
            paths = tried
    return paths


def _why_off(trainer: TrialTrainer, name: str) -> str | None:
    savings, rule = trainer.savings, trainer.credit_rule
    if name == "packing":
        return None if any(trainer.packs) else savings.why_not_packed or savings.why_not_unpadded
    if name != "reuse":
        return savings.why_not_skipped if name == "skipping" else savings.why_not_rebalanced
    if rule is None or not (rule.needs_oracle or rule.reads_policy):
        return NO_ORACLE
    if not (rule.reads_policy or rule.distills or trainer._passes.plain_score_is_policys):
        return "the oracle is a teacher, or has a dtype of its own"
    return savings.why_not_reused


def _sharing(responses: list[Response]) -> str:
    pairs = [Pair(torch.tensor(each.prompt_ids), torch.tensor(each.ids)) for each in responses]
    return (
        f"shared prefixes spare {1 - len(PackedRow(pairs).input_ids) / sum(p.width for p in pairs):.0%} of the tokens"
    )
