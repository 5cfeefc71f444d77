"""`OPPOTrainer`, as the path of a batch: rollouts and rewards (TRL) → oracle → credit → loss (TRL)."""

import time
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from transformers.integrations.deepspeed import is_deepspeed_zero3_enabled
from trl import GRPOTrainer

from . import preflight
from .assembly import Passes
from .config import OPPOConfig
from .credit import RULES, CreditRule
from .oracle.teacher import load_tokenizer, teacher_tokenizer
from .passes.policy import FinishedPass, Tables
from .passes.surrogate import with_token_credit
from .prompts import Prompt
from .rewards import answer_reward
from .rollouts import grading
from .rollouts.batch import Batch, Rollout
from .rollouts.dynamic_sampling import FreshPrompts, fill_batch
from .rollouts.generation import ONE_ADVANTAGE, Generation
from .rollouts.help import Help
from .rollouts.idle import estimate_idle_entropy, fill_idle_rows
from .rollouts.imitation import Imitation
from .rollouts.restarts import Restarts
from .rollouts.rows import Row, as_plain_text, needed_columns
from .rollouts.sampling import HintFunc, Sampler
from .rollouts.success import Success
from .runs.checkpoints import CheckpointMixin
from .runs.hub import HubMixin, check_hub_access
from .runs.monitor import Monitor
from .runs.optimizer_state import check_named_optimizer
from .runs.terminal import shorten_log
from .runs.vllm_sync import reshard_before_sync


class OPPOTrainer(CheckpointMixin, HubMixin, GRPOTrainer):
    """`GRPOTrainer` with a separate advantage for each token.

    It takes every argument of `GRPOTrainer`, with `args` an `OPPOConfig` and `answer_reward` as the default reward.

    Args:
        teacher_model: a name or a model that gives both of the oracle's scores. It is frozen. Default: the policy.
        teacher_processing_class: the teacher's tokenizer. Default: the one saved with the teacher.
        hint_func: called like a reward function, it returns a hint or None for each completion. It replaces
            `oracle_template`, and may be async.
    """

    def __init__(
        self,
        model: Any,
        reward_funcs: Any = None,
        args: OPPOConfig | None = None,
        train_dataset: Any = None,
        eval_dataset: Any = None,
        processing_class: Any = None,
        reward_processing_classes: Any = None,
        callbacks: Any = None,
        optimizers: Any = (None, None),
        quantization_config: Any = None,
        peft_config: Any = None,
        tools: Any = None,
        rollout_func: Any = None,
        environment_factory: Any = None,
        *,
        teacher_model: Any = None,
        teacher_processing_class: Any = None,
        hint_func: HintFunc | None = None,
    ) -> None:
        if args is None:
            args = OPPOConfig(f"{(model if isinstance(model, str) else model.name_or_path).split('/')[-1]}-OPPO")
        preflight.check_options(args, teacher_model, model, hint_func, rollout_func)
        preflight.check_imitation(args, tools=tools, rollout_func=rollout_func, environment_factory=environment_factory)
        check_named_optimizer(args)
        check_hub_access(args)
        if reward_funcs is None:
            reward_funcs = [] if environment_factory else [answer_reward]
        reward_funcs = list(reward_funcs) if isinstance(reward_funcs, list | tuple) else [reward_funcs]
        preflight.check_datasets(train_dataset, eval_dataset, args, answer_reward in reward_funcs, hint_func)
        penalty = grading.length_penalty(args) if args.length_penalty_factor else None

        if processing_class is None:
            processing_class = load_tokenizer(model, args.model_init_kwargs, args.trust_remote_code, "processing_class")
        teacher = args.teacher_model_name_or_path if teacher_model is None else teacher_model
        if args.credit == "outcome":
            teacher = None
        if teacher is not None and teacher_processing_class is None:
            policy_tokenizer = getattr(processing_class, "tokenizer", processing_class)
            teacher_processing_class = teacher_tokenizer(teacher, args, policy_tokenizer)
        if train_dataset is not None and not processing_class.chat_template:
            train_dataset = as_plain_text(train_dataset)

        super().__init__(
            *(model, reward_funcs, args, train_dataset, eval_dataset, processing_class, reward_processing_classes),
            *(callbacks, optimizers, quantization_config, peft_config, tools, rollout_func, environment_factory),
        )

        success = Success(self.reward_funcs, self.reward_func_names, args.success_reward, args.chosen_threshold)
        grading.fit_rewards(self, penalty)
        self._sampler = Sampler(self, super()._generate_and_score_completions, success, hint_func)
        self._restarts = None
        if args.restart_from is not None:
            self._restarts = Restarts(args.restart_from, self._tokenizer, args.max_completion_length)
        self._imitation = None if args.imitate_from is None else Imitation(self)
        self._fresh_prompts = FreshPrompts(self.train_dataset, args.seed, shuffle=args.shuffle_dataset)
        self._passes = Passes(self, super()._get_per_token_logps_and_entropies, teacher, teacher_processing_class)
        self.teacher_model = self._passes.teacher
        self.credit_rule: CreditRule | None = rule(args) if (rule := RULES[args.credit]) else None
        if self.credit_rule is not None and not (self._passes.sharded or self.is_deepspeed_enabled):
            self._passes.prove()
        self._monitor = Monitor(self)
        self.add_callback(self._monitor)
        self._help = Help(self._sampler, self._monitor, self.accelerator)
        shorten_log(self)
        reshard_before_sync(self)
        self._generations: dict[bool, Generation] = {}  # by `model.training`: an evaluation can interrupt one

    @property
    def _generation(self) -> Generation | None:
        return self._generations.get(self.model.training)

    # 1. Rollouts and rewards

    def _set_signature_columns_if_needed(self) -> None:
        super()._set_signature_columns_if_needed()
        self._signature_columns: list[str] = [*{*self._signature_columns, *needed_columns(self)}]

    def _generate_and_score_completions(self, inputs: list[Row]) -> Batch:
        training, args, passes, spent = self.model.training, self.args, self._passes, self._sampler.spent
        size = self.num_generations if training else self.num_generations_eval
        rollouts = self._sample(inputs, size)
        if training and args.dynamic_sampling:
            rollouts = self._sample_dynamically(rollouts, size)

        rule = self.credit_rule
        if rule is not None:
            passes.prove()
            rule = rule if not training or rule.wants_oracle() else None
        skips = training and not passes.savings.no_skipping
        generation = Generation(rollouts, size, rule, self.accelerator, passes.collate, skips)
        self._generations[training] = generation
        if training:
            self._monitor.saw_generation(generation.ledger, self._sampler.spent - spent)
            if not (passes.savings.no_moving or self._samples_with_candidates()):
                rows_per_step = self.accelerator.num_processes * args.per_device_train_batch_size
                # A group's lengths vary, which is dear only where all of a micro-batch must be padded to one width.
                whole = passes.policy.pads_little and rows_per_step % size == 0
                generation.place(args.steps_per_generation, whole or args.steps_per_generation == 1)
        return generation.hand_over()

    def _sample(self, rows: list[Row], size: int) -> list[Rollout]:
        """One batch of all ranks' rollouts, in which each group with no success has had its help."""
        rollouts = self._sampler.roll_out(rows, size)
        self._monitor.saw_batch(rollouts, size)
        if self._restarts is not None and self.model.training:
            rollouts = self._help.restart(self._restarts, rollouts, rows, size)
        if self._imitation is not None and self.model.training:
            rollouts = self._help.imitate(self._imitation, rollouts, rows, size)
        return rollouts

    def _sample_dynamically(self, first: list[Rollout], size: int) -> list[Rollout]:
        if self._fresh_prompts.dataset is not self.train_dataset:  # a curriculum has swapped it
            self._fresh_prompts = FreshPrompts(self.train_dataset, self.args.seed, shuffle=self.shuffle_dataset)
        rollouts, missing = fill_batch(
            first,
            size,
            self.args.dynamic_sampling_rounds,
            self._fresh_prompts,
            lambda problems: self._sample(self._sampler.own_share(problems, size), size),
            keep_all_wrong=self.credit_rule is not None and self.credit_rule.keeps_all_wrong,
        )
        self._monitor.saw_shortfall(missing, len(first) // size)
        return rollouts

    def _samples_with_candidates(self) -> bool:
        """With top-k or top-p, vLLM returns (T, top_k) ids for each row: too much to send between ranks."""
        return self.use_vllm and self.vllm_generation.return_sampling_mask

    # 2. The oracle

    def _prepare_inputs(self, generation_batch: Any) -> Batch:
        inputs, generation = super()._prepare_inputs(generation_batch), self._generation
        if generation is None or generation.taken_back:
            return dict(inputs)
        if self.model.training:
            self._buffered_inputs = generation.take_back(self._buffered_inputs or [])
            inputs = self._buffered_inputs[self._step % self.args.steps_per_generation]
        else:
            generation.take_back([inputs])
        self._consult_oracle(generation)
        return dict(inputs)

    def _consult_oracle(self, generation: Generation) -> None:
        ledger, start = generation.ledger, time.perf_counter()
        if ledger.awaited:
            self._passes.consult(generation)
        if self.credit_rule is not None:
            self._monitor.log({"oracle_time": time.perf_counter() - start})
        self._monitor.brief(generation)
        if not ledger.awaited:
            self._monitor.saw_credit(ledger)

    # 3. Credit and loss

    def compute_loss(
        self, model: Any, inputs: Batch, return_outputs: bool = False, num_items_in_batch: Any = None
    ) -> Tensor:
        """Run the policy, look up each row's credit, and hand both to TRL's loss."""
        if (generation := self._generation) is None:
            return super().compute_loss(model, inputs, return_outputs, num_items_in_batch)
        if not generation.taken_back:  # a subclass has prepared its inputs in its own way
            generation.take_back([inputs], complete=False)
            self._consult_oracle(generation)
        rows, measured = generation.rows_of(inputs), self._monitor.step_is_logged()
        tables = self._run_policy(model, inputs, generation, rows, measured)
        if tables is not None and generation.ledger.awaited:
            generation.ledger.enter_policy_scores(rows, tables.log_probs, inputs["completion_mask"])
            if not generation.ledger.awaited:
                self._monitor.saw_credit(generation.ledger)

        batch: Any = nullcontext(inputs)
        if generation.ledger.rule is not None:
            self._monitor.saw_rows(rows)
            inputs.setdefault(ONE_ADVANTAGE, inputs["advantages"])
            inputs["advantages"] = generation.advantages(inputs, rows)
            batch = with_token_credit(self, inputs, inputs[ONE_ADVANTAGE], tables.log_probs if tables else None)
        generation.finished = tables and FinishedPass(model, inputs, tables)
        try:
            with batch as credited:
                loss = super().compute_loss(model, credited, return_outputs, num_items_in_batch)
        finally:
            generation.finished = None
        self._monitor.saw_loss(complete=measured or not generation.skipped())
        return loss

    def _run_policy(
        self, model: Any, inputs: Batch, generation: Generation, rows: list[int | None], measured: bool
    ) -> Tables | None:
        """The pass that the loss needs, over the rows that can move the gradient. None leaves it to TRL."""
        policy, skipped = self._passes.policy, generation.skipped()
        by_sequence = generation.ledger.rule is not None and self.importance_sampling_level == "sequence"
        if policy.scorer is None and not skipped and not by_sequence:
            return None
        busy, tables = generation.busy(inputs, rows), Tables.blank(inputs)
        if policy.scorer is None and not skipped or (self.aux_loss_enabled and self.args.balance_skipped_rows):
            busy = list(range(len(rows)))
        if skipped and measured:  # the logged entropy covers every response, as in TRL
            estimate_idle_entropy(generation, policy, self.model)
            tables = fill_idle_rows(generation, policy, self.model, inputs, busy, tables)
        return policy.some_rows(model, inputs, busy, tables, router=self.aux_loss_enabled)

    def _get_per_token_logps_and_entropies(
        self, model: Any, input_ids: Tensor, attention_mask: Tensor, logits_to_keep: int, *args: Any, **kwargs: Any
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        finished, policy = self._generation and self._generation.finished, self._passes.policy
        if finished and finished.answers(model, input_ids, attention_mask):
            return finished.tables
        # The old policy and the reference must be scored in the layout of the policy that they are compared with.
        plain_scores = not (torch.is_grad_enabled() or args[1:] or kwargs.get("compute_entropy"))
        if plain_scores and policy.uses_scorer(kwargs.get("sampling_mask")) and kwargs.get("pixel_values") is None:
            self._passes.prove()
            return policy.all_rows(model, input_ids, attention_mask, logits_to_keep), None, None
        return policy.trl_pass(model, input_ids, attention_mask, logits_to_keep, *args, **kwargs)

    # Beside the path

    def evidence(
        self,
        prompts: Sequence[Prompt],
        answers: Sequence[Any],
        completion_ids: Sequence[Sequence[int]],
        columns: Sequence[Mapping[str, Any]] | None = None,
    ) -> list[Tensor]:
        """Unclipped o_t − s_t for each completion token. Under ZeRO-3 and FSDP, every rank must call this.

        `columns` holds, for each row, any other columns that `oracle_template` names.
        """
        gathered = nullcontext()
        if is_deepspeed_zero3_enabled() and self.model_wrapped is self.model:
            import deepspeed  # the weights are sharded, but the engine that fetches them is built by `train`

            gathered = deepspeed.zero.GatheredParameters(list(self.model.parameters()))
        with gathered:
            return self._passes.consultant.oracle.evidence(prompts, answers, completion_ids, columns)

    def credit_state(self) -> dict[str, Any]:
        """What a checkpoint must hold, beyond TRL's state, for the run to go on as if unbroken."""
        return {
            "prompts_drawn": self._fresh_prompts.drawn,
            "rollouts_spent": self._sampler.spent,
            "rule": {} if self.credit_rule is None else self.credit_rule.state_dict(),
            "success": self._sampler.success.state_dict(),
            "restarts": {} if self._restarts is None else self._restarts.state_dict(),
        }

    def load_credit_state(self, state: Mapping[str, Any]) -> None:
        drawn = state["prompts_drawn"]
        self._fresh_prompts = FreshPrompts(self.train_dataset, self.args.seed, drawn, self.shuffle_dataset)
        self._sampler.spent = state["rollouts_spent"]
        self._sampler.success.load_state_dict(state.get("success", {}))
        if self.credit_rule is not None and state["rule"]:
            self.credit_rule.load_state_dict(state["rule"])
        if self._restarts is not None:
            self._restarts.load_state_dict(state.get("restarts", {}))

    def _save_optimizer_and_scheduler(self, output_dir: str) -> None:
        super()._save_optimizer_and_scheduler(output_dir)
        if self._restarts is not None and self.args.should_save:
            self._restarts.save(output_dir)

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        super()._load_optimizer_and_scheduler(checkpoint)
        if self._restarts is not None and checkpoint is not None:
            self._restarts.load(checkpoint)
