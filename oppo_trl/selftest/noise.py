"""How much of the evidence is rounding: the run's scores against float32 arithmetic with eager attention."""

from dataclasses import replace

import torch
from accelerate.utils import gather_object
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..credit.paper import token_credit
from ..passes.proof import probe_fast_paths
from .fast_paths import NO_ORACLE
from .findings import Findings, Measure
from .problems import GROUP, Row
from .trials import Paths, Response, TrialTrainer

MOST_ERROR = 0.1  # of the advantages, relative to their size


def check_noise(
    trainer: TrialTrainer, findings: Findings, paths: Paths, rows: list[Row], responses: list[Response]
) -> None:
    attention = (trainer.oracle or trainer._passes).scorer.config._attn_implementation
    remedy = "--oracle_dtype float32" + " --attn_implementation sdpa" * (attention not in ("sdpa", "eager"))
    finding = findings.begin("noise of the evidence", remedy)
    if (oracle := trainer.oracle) is None:
        return finding.off(NO_ORACLE)
    trainer.use(paths)
    columns = [row | {"sibling": row["answer"]} for row in rows]
    contexts = oracle.encode(trainer.prompts_of(rows), [row["answer"] for row in rows], columns)

    def evidence() -> list[Tensor]:
        return gather_object([part.values for part in oracle.score(contexts, [torch.tensor(r.ids) for r in responses])])

    found, usual = evidence(), oracle.scorer
    # FlashAttention takes no float32. And with eager attention on this side, a fault of the kernel shows too.
    oracle.scorer, usual.config._attn_implementation = replace(usual, pack=False, dtype=torch.float32), "eager"
    try:
        if faults := probe_fast_paths(oracle.scorer, oracle.model):
            return finding.off(f"this model cannot compute in float32 ({next(iter(faults.values()))})")
        exact = evidence()
    finally:
        oracle.scorer, usual.config._attn_implementation = usual, attention
    if not torch.cat(exact).any():
        return finding.off("oracle_template gives no hint")

    mask = pad_sequence([torch.ones_like(each, dtype=torch.bool) for each in exact], batch_first=True)
    rewards = (torch.arange(len(exact)) % GROUP).float()
    ours, truth = (
        token_credit(pad_sequence(each, batch_first=True), mask, rewards, GROUP).advantages[mask]
        for each in (found, exact)
    )
    finding.judge(
        Measure("advantages off by", ((ours - truth).norm() / truth.norm()).item(), MOST_ERROR, ".1%"),
        note=f"{(ours.sign() != truth.sign()).float().mean():.1%} of signs flipped; "
        f"{(torch.cat(found) - torch.cat(exact)).abs().mean():.2g} nats a token",
    )
