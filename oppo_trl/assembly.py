"""The passes of one trainer: its savings, its scorers and its oracle, set up once TRL has built the model."""

from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor
from torch.distributed.tensor import DTensor

from .config import OPPOConfig
from .credit import CreditRule, DistillCredit
from .credit.distill import top_k_of
from .errors import InputError
from .oracle.evidence import Oracle
from .oracle.served import ServedTeacher, served_scorer
from .oracle.serving import connect_teacher
from .oracle.teacher import prepare_teacher, shards_weights, teacher_tokenizer
from .passes.fsdp_groups import gather_afresh_in_each_pass
from .passes.packing import Pair
from .passes.policy import PolicyPass
from .passes.positions import longrope_switch, pin_longrope
from .passes.precision import scoring_dtype, working_dtype
from .passes.proof import probe_fast_paths, why_only_trls_pass
from .passes.savings import Savings, find_savings
from .passes.scoring import Scorer, eval_mode
from .prompts import has_images
from .rollouts.batch import Content
from .rollouts.evidence_scorer import EvidenceScorer
from .rollouts.generation import Generation
from .rollouts.rows import datasets_of, first_rows
from .trl_compat.adapter import TRLAdapter


def find_teacher(
    teacher: Any, processing_class: Any, args: OPPOConfig, rule: CreditRule | None, policys: Any, dataset: Any
) -> tuple[Any, Any]:
    """The teacher that `rule` needs, as a name, a model or a server that has been checked, and its tokenizer.

    `policys` is the policy's tokenizer or processor. No weights are loaded.
    """
    policy_tokenizer = getattr(policys, "tokenizer", policys)
    if rule is None or not rule.needs_oracle or (teacher is None and args.teacher_server_url is None):
        return None, None
    if args.teacher_server_url is None:
        if processing_class is None:
            processing_class = teacher_tokenizer(teacher, args, policy_tokenizer)
        return teacher, processing_class
    rows = [row for each in datasets_of(dataset, None) for row in first_rows(each, 20) if row.get("prompt")]
    if any(row.get("image") or row.get("images") or has_images(row["prompt"]) for row in rows):
        raise InputError("The prompts hold images, which a served teacher does not get. Unset teacher_server_url.")
    return connect_teacher(
        args.teacher_server_url,
        policy_tokenizer,
        tokenizer=processing_class,
        name=teacher,
        temperature=args.temperature,
        top_k=top_k_of(rule),
        prompts=[row["prompt"] for row in rows],
        max_completion_length=args.max_completion_length,
    )


class Passes:
    def __init__(
        self, trl: TRLAdapter, rule: CreditRule | None, teacher: Any, teacher_processing_class: Any, images: bool
    ) -> None:
        self.trl, args, model = trl, trl.args, trl.model
        self.sharded = shards_weights(trl.accelerator) or any(isinstance(p, DTensor) for p in model.parameters())
        if trl.accelerator.is_fsdp2:
            gather_afresh_in_each_pass(model)
        if (switch := longrope_switch(model.config)) and (rule is not None or args.use_vllm):
            # vLLM chooses LongRoPE's factors by its own limit, which by default is the model's short one.
            length = (trl.vllm_max_length or switch) if args.use_vllm else self._expected_length(switch)
            for each in filter(None, [model, trl.ref_model]):
                pin_longrope(each, length)
        self.savings = find_savings(trl, rule is None, images)
        if reason := why_only_trls_pass(model):
            self.savings = Savings(*[reason] * len(fields(Savings)))
        self.scorer = Scorer(
            model.config.get_text_config(),
            trl.accelerator.device,
            pack=not self.savings.why_not_packed,
            lockstep=self.sharded,
            rows_per_pass=args.per_device_train_batch_size,
            pad_to_multiple_of=trl.pad_to_multiple_of,
            context=trl.accelerator.autocast,
            agrees_with_ranks=True,
        )
        reentrant = (args.gradient_checkpointing_kwargs or {}).get("use_reentrant")
        one_pass_only = self.sharded or trl.uses_deepspeed or reentrant or args.torch_compile
        unpadded = None if self.savings.why_not_unpadded else self.scorer
        self.policy = PolicyPass(unpadded, trl.padded_pass, None if one_pass_only else model)
        self.teacher: Any = None
        self.notes: list[str] = []  # what the oracle cannot do, and why
        self.oracle = self._build_oracle(teacher, teacher_processing_class, rule)
        self.evidence_scorer = EvidenceScorer(self.oracle, trl.tools_of, self._score_policy)
        self._probed = False
        if isinstance(rule, DistillCredit):
            self._settle_top_k(rule)

    def probe_fast_paths(self) -> None:
        """Try them once, on every rank. Sharded weights can be used only when training has begun."""
        oracle, precision = self.oracle, self.trl.accelerator.mixed_precision
        if self.teacher is None:
            oracle.model = self.trl.model  # FSDP replaces it when training starts
        if self._probed:
            return
        self._probed = True
        faults = probe_fast_paths(oracle.scorer, oracle.model, precision, self.trl.reshard)
        if self.teacher is None:
            self.scorer.pack, unpacked = oracle.scorer.pack, faults.pop("packing", None)
        else:
            unpacked = probe_fast_paths(self.scorer, self.trl.model, precision, self.trl.reshard).get("packing")
        self.savings = replace(self.savings, why_not_packed=self.savings.why_not_packed or unpacked)
        self.notes += [f"no {what}: {why}" for what, why in faults.items()]

    @property
    def plain_score_is_policys(self) -> bool:
        """Whether the policy's log-probabilities can stand for s_t, which must be computed as o_t is."""
        return self.teacher is None and self.oracle.scorer.dtype is None

    def why_not_reused(self, generation: Generation) -> str | None:
        """Why no pass that happens anyway can give this generation's rule the policy's log-probabilities."""
        rule = generation.credit.rule
        if top_k_of(rule):
            return None  # they are only shown, so any pass will do
        if generation.holds("sampling_mask"):
            return "under top-k or top-p, vLLM's are taken over the sampled candidates"
        if self.savings.why_not_reused or generation.holds("old_per_token_logps"):
            return self.savings.why_not_reused
        if self.trl.has_own_loss:
            return "a subclass has a loss of its own"
        if generation.groups_whole or (rule is not None and rule.by_response and not generation.edited):
            return None
        return "a group's rows do not all lie in one micro-step"

    def _settle_top_k(self, rule: DistillCredit) -> None:
        """The KL over K tokens needs more than the sampled token's score does. Unless asked for, it gives way."""
        reason = self.savings.why_not_unpadded
        if self.oracle.aligner is not None and not self.oracle.aligner.shares_vocabulary:
            reason = "the teacher has another tokenizer"
        if self.trl.samples_with_candidates:
            reason = "under top-k or top-p, vLLM's correction trains each token among its sampled candidates"
        if reason and self.trl.args.distill_top_k:
            raise InputError(f"distill_top_k cannot work here: {reason}. Set it to 0, to use the sampled token alone.")
        if reason and rule.top_k:
            rule.top_k = 0
            self.notes.append(f"the sampled token alone: {reason}")

    def _build_oracle(self, teacher: Any, teacher_processing_class: Any, rule: CreditRule | None) -> Oracle:
        trl, args = self.trl, self.trl.args
        options: dict[str, Any] = {"template_kwargs": trl.template_kwargs}
        if teacher is None:
            model, processing_class, scorer = trl.model, trl.processing_class, replace(self.scorer)
        else:
            if isinstance(teacher, ServedTeacher):
                self.teacher, scorer = teacher, served_scorer(teacher, teacher_processing_class)
            else:
                self.teacher, scorer = prepare_teacher(teacher, args, trl.accelerator)
            if switch := longrope_switch(scorer.config):
                pin_longrope(self.teacher, self._expected_length(switch))
            own = args.teacher_chat_template_kwargs
            template_kwargs: Any = (args.chat_template_kwargs or {}) if own is None else own
            options = {
                "template_kwargs": {"tools": trl.template_kwargs["tools"]} | template_kwargs,
                "policy_tokenizer": trl.processing_class,
                "policy_template_kwargs": trl.template_kwargs,
                "stop_ids": trl.stop_ids,
            }
            model, processing_class = self.teacher, teacher_processing_class
        working = working_dtype(model, trl.accelerator.mixed_precision)
        # Distillation does not scale its evidence up, so there rounding stays as small as it is.
        keeps_dtype = args.oracle_dtype == "auto" and rule is not None and rule.distills
        wanted = working if keeps_dtype else scoring_dtype(args.oracle_dtype, working, scorer.device)
        if isinstance(model, ServedTeacher):
            if model.compute_dtype == torch.bfloat16 and not keeps_dtype:
                self.notes.append("its bfloat16 rounding passes for evidence, so serve it with --dtype float16")
            wanted = working
        scorer.dtype = None if wanted == working else wanted
        return Oracle(model, processing_class, template=args.oracle_template, scorer=scorer, **options)

    def _score_policy(self, contents: list[Content]) -> list[Tensor]:
        trl, encode, images = self.trl, self.oracle.policy_prompter.encode, None
        if trl.reads_images and self.savings.why_not_unpadded:
            images = [encode(content.prompt, trl.tools_of(content.environment))[1] for content in contents]
        with eval_mode(trl.model):
            scores = self.scorer.score(trl.model, [Pair(c.prompt_ids, c.ids) for c in contents], images=images)
        return [score.log_probs for score in scores]

    def _expected_length(self, switch: int) -> int:
        """The longest response, with a quarter of the short context set aside for its prompt."""
        return (self.trl.max_completion_length or switch) + switch // 4
