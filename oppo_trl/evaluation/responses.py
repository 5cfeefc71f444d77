"""Sampling each problem's responses into a journal, leaving out those that it already holds."""

from dataclasses import asdict, fields
from functools import partial

from tqdm.auto import tqdm

from ..errors import InputError
from ..prompts import encode_prompts
from ..rewards.thinking import ends_in_thinking, marker_decoder
from ..shared.models import ModelFiles
from ..shared.sampling import Decoding, Sampler, choose_backend, derive_seed, load_sampler
from .completions import Response
from .options import EvalOptions
from .problems import Problem, digest
from .store import Journal, Record

# These change how fast vLLM samples and not what, so a run may resume with others.
_SPEED_OPTIONS = {
    *("tensor_parallel_size", "pipeline_parallel_size", "gpu_memory_utilization", "kv_cache_memory_bytes"),
    *("max_num_seqs", "max_num_batched_tokens", "enforce_eager", "enable_prefix_caching"),
}


class SamplingPlan:
    """Everything about sampling that can be settled, and checked, before the weights load."""

    def __init__(self, options: EvalOptions, files: ModelFiles, problems: list[Problem]) -> None:
        self.options, self.files, self.problems = options, files, problems
        self.backend = choose_backend(options.backend)
        self.decoding = Decoding(options.max_completion_length, options.temperature, options.top_p, options.top_k)
        self._decode = marker_decoder(files.tokenizer) or partial(files.tokenizer.decode, skip_special_tokens=True)
        template_kwargs = options.chat_template_kwargs or {}
        self.prompt_ids = encode_prompts(files.tokenizer, [problem.prompt for problem in problems], **template_kwargs)
        limits = [(options.vllm_options or {}).get("max_model_len") if self.backend == "vllm" else None]
        limits += [files.context_length, max(map(len, self.prompt_ids)) + options.max_completion_length]
        # No more than is needed: vLLM does not start unless its cache holds one sequence of this length.
        self.context: int = min(limit for limit in limits if isinstance(limit, int) and limit > 0)
        if min(map(len, self.prompt_ids)) >= self.context:
            raise InputError(f"No prompt fits in the {self.context} tokens of {files.name}. Use a longer context.")

    def settings(self) -> Record:
        """What decides the samples."""
        options = self.options
        engine = {key: value for key, value in (options.vllm_options or {}).items() if key not in _SPEED_OPTIONS}
        return {
            "weights": self.files.fingerprint(),
            "instruction": options.instruction,
            "chat_template_kwargs": options.chat_template_kwargs,
            "prompt_tokens": digest(sorted(self.prompt_ids)),
            "num_samples": options.samples,
            "max_completion_length": options.max_completion_length,
            "temperature": options.temperature,
            "top_p": options.top_p,
            "top_k": options.top_k,
            "seed": options.seed,
            "stop_token_ids": self.files.stop_ids,
            "backend": self.backend,
            "dtype": options.dtype,
            "vllm_options": engine or None,
        }

    def context_use(self) -> Record:
        """How many problems the model's context leaves no room for, or less than `max_completion_length`."""
        rooms = [self.context - len(ids) for ids in self.prompt_ids]
        return {
            "prompts_too_long": sum(room <= 0 for room in rooms),
            "prompts_with_less_room": sum(0 < room < self.decoding.max_new_tokens for room in rooms),
        }

    def sample(self, journal: Journal) -> list[list[Response]]:
        """The responses to each problem. The model loads only if some are missing."""
        saved = {(record["problem_id"], record["sample"]): record for record in journal.recover()}
        draws = range(self.options.samples)
        missing = [(i, n) for i, problem in enumerate(self.problems) for n in draws if (problem.id, n) not in saved]
        if missing:
            stream = self._load_sampler().stream(
                [self.prompt_ids[i] for i, _ in missing],
                [derive_seed(self.options.seed, n, *self.problems[i].id.encode()) for i, n in missing],
                self.decoding,
            )
            for index, ids in tqdm(stream, "Sampling", len(saved) + len(missing), initial=len(saved), unit="response"):
                i, n = missing[index]
                record = saved[self.problems[i].id, n] = self._record(i, n, ids)
                journal.append(record)
        return [[_response(saved[problem.id, n]) for n in draws] for problem in self.problems]

    def _load_sampler(self) -> Sampler:
        return load_sampler(
            self.files,
            backend=self.backend,
            dtype=self.options.dtype,
            batch_size=self.options.batch_size,
            vllm_options=(self.options.vllm_options or {}) | {"max_model_len": self.context},
        )

    def _record(self, index: int, sample: int, ids: list[int]) -> Record:
        problem = self.problems[index]
        prompt, completion = self._decode(self.prompt_ids[index]), self._decode(ids)
        response = Response(
            completion=completion,
            num_tokens=len(ids),
            truncated=not ids or ids[-1] not in self.files.stop_ids,
            thinking_opened=ends_in_thinking(prompt),
        )
        return {"problem_id": problem.id, "sample": sample, "answer": problem.answer} | asdict(response)


def _response(record: Record) -> Response:
    return Response(**{field.name: record[field.name] for field in fields(Response)})
