"""The models of a check. The sampler loads only when there is something left to sample."""

import os
from functools import cached_property
from typing import Any

import torch

from ..errors import InputError
from ..oracle import Oracle
from ..oracle.teacher import load_tokenizer
from ..passes.precision import DTYPES
from ..shared.models import ModelFiles, stop_token_ids
from ..shared.sampling import Sampler, TransformersSampler, choose_backend, load_sampler
from ..trl_compat import create_model_from_path
from .settings import SampleSettings

# vLLM would take nine tenths of the GPU, where the oracle needs room too.
VLLM_DEFAULTS = {"gpu_memory_utilization": 0.4}


class Models:
    """`model` and `teacher` are each a Hub id, a folder, or a pair of a loaded model and its tokenizer."""

    def __init__(self, model: Any, teacher: Any, settings: SampleSettings) -> None:
        if settings.oracle_dtype not in ("auto", *DTYPES):
            raise InputError(f"oracle_dtype is {settings.oracle_dtype!r}. Choose auto, {', '.join(DTYPES)}.")
        self.settings, self.has_teacher = settings, teacher is not None
        # Both names are looked up before either's weights are loaded.
        self._policy = policy = _locate(model, settings, settings.model_revision)
        with_options = isinstance(teacher, str | os.PathLike) and settings.teacher_model_init_kwargs
        if self.has_teacher and not with_options:
            teacher = _locate(teacher, settings)
        self._use_vllm = choose_backend(str(settings.backend)) == "vllm"
        if isinstance(policy, ModelFiles):
            policy.require_weights()
            self.tokenizer, self.stop_ids = policy.tokenizer, policy.stop_ids
        elif self._use_vllm:
            raise InputError(
                "vLLM loads a model itself. Give the model's name or folder, or use backend='transformers'."
            )
        else:
            self.tokenizer, self.stop_ids = policy[1], stop_token_ids(policy[1], policy[0].generation_config)

        if with_options:
            scorer, tokenizer = _load_teacher(os.fspath(teacher), settings)
        else:
            loaded = _with_transformers(teacher, settings) if self.has_teacher else self._in_transformers
            scorer, tokenizer = loaded.model, loaded.tokenizer
        template_kwargs = settings.teacher_chat_template_kwargs if self.has_teacher else None
        self.oracle = Oracle(
            scorer,
            tokenizer,
            policy_tokenizer=self.tokenizer if self.has_teacher else None,
            template=settings.oracle_template,
            temperature=settings.temperature,
            template_kwargs=settings.chat_template_kwargs if template_kwargs is None else template_kwargs,
            policy_template_kwargs=settings.chat_template_kwargs or {},
            stop_ids=self.stop_ids,
            dtype=settings.oracle_dtype,
        )

    @cached_property
    def sampler(self) -> Sampler:
        if not self._use_vllm:
            return self._in_transformers
        return load_sampler(self._policy, backend="vllm", dtype=self.settings.dtype, vllm_options=self._vllm_options)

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
            "tensor_parallel_size": settings.vllm_tensor_parallel_size,
        }
        return VLLM_DEFAULTS | {name: value for name, value in named.items() if value} | (settings.vllm_options or {})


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


def _load_teacher(name: str, settings: SampleSettings) -> tuple[Any, Any]:
    """With `teacher_model_init_kwargs`, as training does, except that by default it spreads over the GPUs."""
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
