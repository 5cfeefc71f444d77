"""One model for several data sets: its files are read once, and its weights load once, when they are first needed."""

from functools import cached_property

from ..shared.models import ModelFiles
from ..shared.sampling import Sampler, load_sampler
from .options import EvalOptions
from .problems import Problem
from .responses import SamplingPlan
from .store import Record


class SharedModel:
    def __init__(self, options: EvalOptions) -> None:
        self.options = options
        self.files = ModelFiles(
            str(options.model_name_or_path),
            revision=options.model_revision,
            trust_remote_code=options.trust_remote_code,
        )
        self.plans: list[SamplingPlan] = []

    def plan(self, options: EvalOptions, problems: list[Problem]) -> SamplingPlan:
        self.plans.append(_Plan(self, options, problems))
        return self.plans[-1]

    @cached_property
    def sampler(self) -> Sampler:
        options, context = self.options, max(plan.context for plan in self.plans)
        return load_sampler(
            self.files,
            backend=self.plans[0].backend,
            dtype=options.dtype,
            batch_size=options.batch_size,
            vllm_options=(options.vllm_options or {}) | {"max_model_len": context},
        )


class _Plan(SamplingPlan):
    def __init__(self, model: SharedModel, options: EvalOptions, problems: list[Problem]) -> None:
        super().__init__(options, model.files, problems)
        self.model = model

    def _load_sampler(self) -> Sampler:
        return self.model.sampler

    def _record(self, index: int, sample: int, ids: list[int]) -> Record:
        # A user's reward may read the ids, which the text does not give back.
        return super()._record(index, sample, ids) | ({"completion_ids": ids} if self.options.own_rewards else {})
