"""A served teacher against itself: what it says of a text as a prompt, against what it said as it wrote that text."""

import torch
from accelerate.utils import gather_object

from ..oracle.served import ServedTeacher, TeacherUnavailable
from ..passes.packing import Pair
from .findings import Findings, Measure, limits
from .oracle import LOCAL_TEACHER, oracle_pairs
from .problems import GROUP, Row
from .trials import Response, TrialTrainer


def check_served_teacher(trainer: TrialTrainer, findings: Findings, rows: list[Row], responses: list[Response]) -> None:
    """This needs no copy of its weights. Every rank asks, since each must reach the server from its own node."""
    finding, teacher = findings.begin("served teacher", LOCAL_TEACHER), trainer.teacher_model
    if trainer.oracle is None or not isinstance(teacher, ServedTeacher):
        return finding.off("teacher_server_url is not set")
    errors, refusal = [], None
    try:
        written = [_write(teacher, hinted) for hinted, _ in oracle_pairs(trainer, rows, responses)[::GROUP]]
    except (TeacherUnavailable, KeyError, IndexError, TypeError, ValueError) as error:
        refusal = f"it does not say which tokens it samples, which training never asks ({error})"
    else:
        scores = trainer.oracle.scorer.score(teacher, [pair for pair, _ in written])
        errors = [found.log_probs - said for found, (_, said) in zip(scores, written, strict=True)]
    if refusal := next(filter(None, gather_object([refusal])), None):
        return finding.off(refusal)
    # A server in half precision reads a prompt and writes a token by different kernels.
    gap, limit = torch.cat(gather_object(errors)).abs().mean().item(), limits(teacher.compute_dtype)[0]
    finding.judge(Measure("nats a token", gap, limit), note=f"{teacher.name} scores a text as it did while writing it")


def _write(teacher: ServedTeacher, like: Pair) -> tuple[Pair, torch.Tensor]:
    """The teacher's own response to `like.prompt`, no longer than `like.response`, and its log-probabilities."""
    question = {"prompt": like.prompt.tolist(), "max_tokens": len(like.response), "temperature": 0, "logprobs": 0}
    question |= {"repetition_penalty": 1.0, "return_tokens_as_token_ids": True}
    said = teacher.ask("/v1/completions", question)["choices"][0]["logprobs"]
    ids = [int(token.removeprefix("token_id:")) for token in said["tokens"]]
    return Pair(like.prompt, torch.tensor(ids)), torch.tensor(said["token_logprobs"])
