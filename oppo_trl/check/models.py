"""The models of a check. The sampler loads only when there is something left to sample."""

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import torch

from ..errors import InputError
from ..oracle import Oracle
from ..oracle.teacher import load_tokenizer
from ..passes.precision import DTYPES
from ..shared.agents import Agent
from ..shared.models import ModelFiles
from ..shared.prompting import Prompting
from ..shared.sampling import Sampler, TransformersSampler, choose_backend, load_sampler
from ..trl_compat import create_model_from_path
from .settings import SampleSettings

Row = Mapping[str, Any]


class Models:
    """`model` and `teacher` are each a Hub id, a folder, or a pair of a loaded model and its tokenizer."""

    def __init__(self, model: Any, teacher: Any, settings: SampleSettings, rows: Sequence[Row], agent: Agent) -> None:
        if settings.oracle_dtype not in ("auto", *DTYPES):
            raise InputError(f"oracle_dtype is {settings.oracle_dtype!r}. Choose auto, {', '.join(DTYPES)}.")
        self.settings, self.has_teacher = settings, teacher is not None
        # Both names are looked up before either's weights are loaded.
        self._policy = policy = _locate(model, settings, settings.model_revision)
        self._teacher = teacher
        if self.has_teacher and not (isinstance(teacher, str | os.PathLike) and settings.teacher_model_init_kwargs):
            self._teacher = _locate(teacher, settings)
        self._use_vllm = (
            choose_backend(str(settings.backend), policy if isinstance(policy, ModelFiles) else None) == "vllm"
        )
        if isinstance(policy, ModelFiles):
            policy.require_weights()
            self.tokenizer, generation_config = policy.tokenizer, policy.generation_config
        elif self._use_vllm:
            raise InputError(
                "vLLM loads a model itself. Give the model's name or folder, or use backend='transformers'."
            )
        else:
            self.tokenizer, generation_config = policy[1], policy[0].generation_config
        self.prompting = Prompting(rows, self.tokenizer, generation_config, settings, agent)
        self.tokenizer, self.stop_ids = self.prompting.tokenizer, self.prompting.stop_ids

    @cached_property
    def oracle(self) -> Oracle:
        settings, own_kwargs = self.settings, self.prompting.template_kwargs
        if not self.has_teacher:
            scorer, tokenizer, template_kwargs = self._in_transformers.model, self.tokenizer, own_kwargs
        else:
            scorer, tokenizer = _load_teacher(self._teacher, settings)
            chosen = settings.teacher_chat_template_kwargs
            template_kwargs = (settings.chat_template_kwargs or {}) if chosen is None else chosen
        return Oracle(
            scorer,
            tokenizer,
            policy_tokenizer=self.tokenizer if self.has_teacher else None,
            template=settings.oracle_template,
            temperature=settings.temperature,
            template_kwargs=template_kwargs,
            policy_template_kwargs=own_kwargs,
            stop_ids=self.stop_ids,
            dtype=settings.oracle_dtype,
        )

    @cached_property
    def sampler(self) -> Sampler:
        if self._use_vllm:
            options = self._vllm_options
            limits = options.get("max_model_len"), self._policy.context_length
            options["max_model_len"] = self.prompting.needed_context(*limits)
            sampler = load_sampler(self._policy, backend="vllm", dtype=self.settings.dtype, vllm_options=options)
        else:
            sampler = self._in_transformers
        sampler.stop_ids = self.stop_ids
        return sampler

    @cached_property
    def self_oracle(self) -> Oracle:
        """What gives the policy's own log-probabilities."""
        if not self.has_teacher:
            return self.oracle
        return Oracle(self._in_transformers.model, self.tokenizer, temperature=self.settings.temperature)

    @cached_property
    def sampler_identity(self) -> list[Any] | None:
        """All that decides a response, besides its request. None for a loaded model, whose weights may change."""
        if not isinstance(self._policy, ModelFiles):
            return None
        context = self._vllm_options.get("max_model_len") if self._use_vllm else None
        return [self._policy.fingerprint(), self.stop_ids, self.settings.dtype, self._use_vllm, context]

    @cached_property
    def _in_transformers(self) -> Sampler:
        return _with_transformers(self._policy, self.settings)

    @property
    def _vllm_options(self) -> dict[str, Any]:
        settings = self.settings
        named = {
            "max_model_len": settings.vllm_max_model_length,
            "gpu_memory_utilization": settings.vllm_gpu_memory_utilization,
            "tensor_parallel_size": settings.vllm_tensor_parallel_size,
        }
        return {name: value for name, value in named.items() if value} | (settings.vllm_options or {})


def _locate(model: Any, settings: SampleSettings, revision: str | None = None) -> Any:
    if isinstance(model, str | os.PathLike):
        return ModelFiles(os.fspath(model), revision=revision, trust_remote_code=settings.trust_remote_code)
    if not (isinstance(model, tuple) and len(model) == 2):
        raise InputError(
            f"Give a model as a Hub id, a folder or a (model, tokenizer) pair, not {type(model).__name__}."
        )
    return model


def _with_transformers(model: Any, settings: SampleSettings) -> Sampler:
    if isinstance(model, ModelFiles):
        return load_sampler(model, backend="transformers", dtype=settings.dtype, batch_size=settings.batch_size)
    return TransformersSampler(*model, batch_size=settings.batch_size)


def _load_teacher(teacher: Any, settings: SampleSettings) -> tuple[Any, Any]:
    """With `teacher_model_init_kwargs`, as training does, except that by default it spreads over the GPUs."""
    if not isinstance(teacher, str | os.PathLike):
        loaded = _with_transformers(teacher, settings)
        return loaded.model, loaded.tokenizer
    name = os.fspath(teacher)
    on_gpu = torch.accelerator.is_available()
    kwargs = {
        "dtype": "float32" if settings.dtype == "auto" and not on_gpu else settings.dtype,
        "device_map": "auto" if on_gpu else None,
        "trust_remote_code": settings.trust_remote_code,
    } | (settings.teacher_model_init_kwargs or {})
    tokenizer = load_tokenizer(name, kwargs, settings.trust_remote_code, "teacher_model=(model, tokenizer)")
    try:
        if isinstance(quantization := kwargs.get("quantization_config"), dict):
            from transformers.quantizers import AutoQuantizationConfig

            kwargs["quantization_config"] = AutoQuantizationConfig.from_dict(quantization)
        return create_model_from_path(name, **kwargs).eval(), tokenizer
    except (OSError, ValueError, TypeError, ImportError) as error:
        raise InputError(f"Cannot load the teacher {name}. Check teacher_model_init_kwargs. ({error})") from error
