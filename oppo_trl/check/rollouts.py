"""Sample, grade and score groups of responses as training does, with no training."""

import math
import random
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, cast

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from tqdm.auto import tqdm

from ..credit.paper import PaperCredit, check_settings
from ..credit.rule import Outcomes, TokenCredit
from ..errors import InputError
from ..oracle.hints import check_template, fill_template, named_fields, pick_sibling
from ..passes.packing import Pair
from ..passes.scoring import eval_mode
from ..prompts import encode_prompts, plain_text
from ..rewards import answer_reward, opens_thinking
from ..rollouts.scored import ScoredGroup, ScoredResponse
from ..rollouts.solutions import is_bare_answer, read_solution
from ..shared.sampling import Decoding, Sampler, derive_seed
from .models import Models
from .monte_carlo import Continued, cut_points
from .samples import Samples
from .settings import SampleSettings

Problem = Mapping[str, Any]
RewardFunc = Callable[..., Sequence[float | None]]


class Rollouts:
    """A policy, an oracle and some problems. All that can be checked is checked here, before any sampling.

    `model` and `teacher_model` are each a Hub id, a folder, or a pair of a loaded model and its tokenizer.
    Responses are kept in `output_dir`, and taken from there when the same ones are asked for again.
    """

    def __init__(
        self,
        model: Any,
        problems: Sequence[Problem],
        settings: SampleSettings,
        teacher_model: Any = None,
        reward_func: RewardFunc | None = None,
        output_dir: str | Path | None = None,
    ) -> None:
        check_settings(settings.evidence_clip, settings.prior_alpha, settings.credit_normalization)
        self.settings = settings
        rng = random.Random(settings.seed)
        self.problems = _draw_problems(problems, settings.num_problems, rng)
        check_template(settings.oracle_template, self.problems[0])
        self._by_sibling = "sibling" in named_fields(settings.oracle_template) - self.problems[0].keys()
        if settings.wrong_answers and self._by_sibling:
            raise InputError("wrong_answers swaps the hints of problems, which {sibling} is not. Drop one of the two.")
        self.hint_rows = _wrong_hints(self.problems, rng) if settings.wrong_answers else self.problems
        self._samples = Samples(output_dir)
        self.models = Models(model, teacher_model, settings)
        self.oracle, self.tokenizer = self.models.oracle, self.models.tokenizer
        template_kwargs = settings.chat_template_kwargs or {}
        prompts = [problem["prompt"] for problem in self.problems]
        self.prompt_ids = encode_prompts(self.tokenizer, prompts, **template_kwargs)
        # A prompt that the oracle cannot read is refused now, not after the sampling.
        self.oracle.encode(prompts, [row["answer"] for row in self.hint_rows], self.hint_rows)
        thinking = not isinstance(prompts[0], str) and opens_thinking(self.tokenizer, **template_kwargs)
        self.reward_func = reward_func or partial(answer_reward, thinking_opened=thinking)

    @property
    def sampler(self) -> Sampler:
        return self.models.sampler

    @property
    def has_solutions(self) -> bool:
        """Worked ones, for at least half of the problems."""
        solutions = (read_solution(problem, "solution") for problem in self.problems)
        return 2 * sum(bool(text) and not is_bare_answer(text) for text in solutions) >= len(self.problems)

    def share_cut_off(self, groups: Sequence[ScoredGroup]) -> float:
        ends = [response.token_ids[-1:] for group in groups for response in group.responses]
        return sum(not set(end) & set(self.models.stop_ids) for end in ends) / len(ends)

    def groups(self) -> list[ScoredGroup]:
        size = self.settings.num_generations
        responses = self._complete([(p, []) for p in range(len(self.problems)) for _ in range(size)], "Sampling")
        return [
            self._score(p, responses[p * size : (p + 1) * size])
            for p in tqdm(range(len(self.problems)), desc="Scoring", unit="group", mininterval=1)
        ]

    def policy_log_probs(self, groups: Sequence[ScoredGroup]) -> list[Tensor]:
        """The policy's (T,) for each response, left at 0 unless its group has both outcomes."""
        policy = self.models.self_oracle
        found = []
        for prompt, group in zip(self.prompt_ids, groups, strict=True):
            pairs = [Pair(torch.tensor(prompt), torch.tensor(response.token_ids)) for response in group.responses]
            if {True, False} <= {response.success for response in group.responses}:
                with eval_mode(policy.model):
                    found += [scores.log_probs.float().cpu() for scores in policy.scorer.score(policy.model, pairs)]
            else:
                found += [torch.zeros(len(pair.response)) for pair in pairs]
        return found

    def continue_prefixes(self, groups: Sequence[ScoredGroup], segments: int, count: int) -> list[Continued]:
        """Cut each group's first response, and sample `count` continuations from each cut."""
        chosen = {p: group.responses[0] for p, group in enumerate(groups) if group.responses[0].success is not None}
        cuts = {p: cut_points(len(response.token_ids), segments) for p, response in chosen.items()}
        prefixes = [(p, chosen[p].token_ids[:cut]) for p in chosen for cut in cuts[p] for _ in range(count)]
        finished = iter(self._complete(prefixes, "Continuing", stream=1))

        def successes(p: int) -> list[bool]:
            rewards = self._grade(p, [next(finished) for _ in range(count)])
            return [reward >= self.settings.success_threshold for reward in rewards if reward is not None]

        return [Continued(p, cuts[p], [successes(p) for _ in cuts[p]]) for p in chosen]

    def _complete(self, prefixes: Sequence[tuple[int, list[int]]], title: str, stream: int = 0) -> list[list[int]]:
        """A whole response from each (problem, its first tokens). A prefix counts against the length limit."""
        limit = self.settings.max_completion_length
        endings = self._samples.draw(
            self.models,
            [self.prompt_ids[p] + prefix for p, prefix in prefixes],
            [derive_seed(self.settings.seed, stream, i) for i in range(len(prefixes))],
            Decoding(limit, self.settings.temperature, self.settings.top_p, self.settings.top_k),
            title,
        )
        return [(prefix + endings[i])[:limit] for i, (_, prefix) in enumerate(prefixes)]

    def _grade(self, p: int, responses: list[list[int]]) -> list[float | None]:
        columns = {name: [value] * len(responses) for name, value in self.problems[p].items()}
        prompts = columns.pop("prompt")
        completions = self.tokenizer.batch_decode(responses, skip_special_tokens=True)
        if not isinstance(prompts[0], str):
            completions = [[{"role": "assistant", "content": text}] for text in completions]
        rewards = self.reward_func(
            **columns | {"prompts": prompts, "completions": completions, "completion_ids": responses}
        )
        if not hasattr(rewards, "__len__") or len(rewards) != len(responses):
            raise InputError(f"The reward function must return one reward for each completion, not {rewards!r}.")
        return [None if reward is None or math.isnan(reward) else float(reward) for reward in rewards]

    def _hints(self, p: int, responses: list[list[int]], successes: list[bool | None]) -> list[str]:
        row, hints = self.hint_rows[p], []
        right = sorted(ids for ids, success in zip(responses, successes, strict=True) if success)
        for own in responses:
            sibling = pick_sibling(own, right) if self._by_sibling else None
            columns = {} if sibling is None else {"sibling": self.tokenizer.decode(sibling, skip_special_tokens=True)}
            hints.append(fill_template(self.settings.oracle_template, row["answer"], columns | dict(row)))
        return hints

    def _credit(self, evidence: list[Tensor], rewards: list[float | None], hinted: list[bool]) -> TokenCredit:
        """By the trainer's own rule, so that a response with no hint gets GRPO's advantage here too."""
        total = torch.tensor([math.nan if reward is None else reward for reward in rewards], dtype=torch.float64)
        known = total[~total.isnan()]
        advantages = ((total - known.mean()) / (known.std() + 1e-4)).nan_to_num() if len(known) > 1 else total * 0
        successes = (total >= self.settings.success_threshold).double().masked_fill(total.isnan(), math.nan)
        outcomes = Outcomes(total, successes, advantages.nan_to_num(), len(total), hinted=torch.tensor(hinted))
        mask = pad_sequence([torch.ones_like(row) for row in evidence], batch_first=True) * ~total.isnan()[:, None]
        rule = PaperCredit(cast(Any, SimpleNamespace(credit="oppo", **asdict(self.settings))))
        return rule(pad_sequence(evidence, batch_first=True), mask, replace(outcomes, noise=self.oracle.noise()))

    def _score(self, p: int, responses: list[list[int]]) -> ScoredGroup:
        settings, rewards = self.settings, self._grade(p, responses)
        successes = [None if reward is None else reward >= settings.success_threshold for reward in rewards]
        hints = self._hints(p, responses, successes)
        contexts = [self.oracle.contexts(self.problems[p]["prompt"], hint) for hint in hints]
        found = self.oracle.score(contexts, [torch.tensor(response, dtype=torch.long) for response in responses])
        evidence = [part.values for part in found]
        credit = self._credit(evidence, rewards, [part.hinted for part in found])
        scored = [
            ScoredResponse(
                token_ids=response,
                mask=[reward is not None] * len(response),
                evidence=evidence[i].tolist() if reward is not None else [0.0] * len(response),
                values=credit.values[i, : len(response) + 1].tolist(),
                advantages=credit.advantages[i, : len(response)].tolist(),
                reward=reward,
                success=successes[i],
                hint=hints[i] or None,
            )
            for i, (response, reward) in enumerate(zip(responses, rewards, strict=True))
        ]
        answer = str(self.problems[p]["answer"])
        if settings.wrong_answers:
            answer += f" (hinted as {self.hint_rows[p]['answer']})"
        return ScoredGroup(plain_text(self.problems[p]["prompt"]), answer, scored)


def evenly_hinted(group: ScoredGroup) -> ScoredGroup:
    """The group, with no evidence unless every response had a hint.

    A lone right response has no `{sibling}`. Its evidence of 0 would set it apart, however useless the hint.
    """
    if all(response.hint for response in group.responses):
        return group
    return replace(group, responses=[replace(each, evidence=[0.0] * len(each.evidence)) for each in group.responses])


def _draw_problems(problems: Sequence[Problem], count: int, rng: random.Random) -> list[Problem]:
    """Problems at random, since files are often sorted by topic or difficulty."""
    drawn = [problems[i] for i in rng.sample(range(len(problems)), min(count, len(problems)))]
    if not drawn or not all(isinstance(row, Mapping) and {"prompt", "answer"} <= row.keys() for row in drawn):
        raise InputError("The problems must be rows with `prompt` and `answer`. Read them with load_problems(...).")
    return drawn


def _wrong_hints(problems: Sequence[Problem], rng: random.Random) -> list[Problem]:
    if len({str(problem["answer"]) for problem in problems}) < 2:
        raise InputError("wrong_answers swaps hints between problems, and these all have one answer. Give more.")
    return [rng.choice([other for other in problems if str(other["answer"]) != str(p["answer"])]) for p in problems]
