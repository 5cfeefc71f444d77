"""Sample, grade and score groups of responses as training does, with no training."""

import math
import random
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple, cast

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
from ..prompts import plain_text
from ..rewards import answer_reward
from ..rollouts.scored import ScoredGroup, ScoredResponse
from ..shared.agents import Agent, prompt_of
from ..shared.calls import check_signature
from ..shared.fitting import answer_column, check_code_permission, read_answers
from ..shared.grader import Episode, Rewards
from ..shared.sampling import Decoding, Sampler, derive_seed
from ..shared.worked import is_bare_answer, read_solution
from .models import Models
from .monte_carlo import Continued, cut_points
from .samples import Samples
from .settings import SampleSettings

Problem = Mapping[str, Any]
RewardFunc = Callable[..., Any]

_GRADING = ("reward_weights", "success_reward", "success_threshold", "answer_column", "allow_code_execution")


class _Graded(NamedTuple):
    """One problem's responses."""

    episodes: list[Episode]
    rewards: list[Rewards]
    hints: list[str] | None  # from `hint_func`


class Rollouts:
    """A policy, an oracle and some problems. All that can be checked is checked here, before any sampling.

    `model` and `teacher_model` are each a Hub id, a folder, or a pair of a loaded model and its tokenizer.
    Responses of one turn are kept in `output_dir`, and taken from there when the same ones are asked for again.
    """

    def __init__(
        self,
        model: Any,
        problems: Sequence[Problem] | None,
        settings: SampleSettings,
        teacher_model: Any = None,
        reward_func: RewardFunc | Sequence[RewardFunc] | None = None,
        output_dir: str | Path | None = None,
        *,
        hint_func: Callable[..., Any] | None = None,
        tools: Sequence[Callable[..., Any]] | None = None,
        environment_factory: Any = None,
    ) -> None:
        check_settings(settings.evidence_clip, settings.prior_alpha, settings.credit_normalization)
        self.settings, self.hint_func, self.agent = settings, hint_func, Agent(tools or (), environment_factory)
        rng = random.Random(settings.seed)
        self.problems = _draw_problems(problems, settings.num_problems, rng, bool(environment_factory))
        self.answers = read_answers(self.problems, settings.answer_column)
        funcs: list[RewardFunc] = [reward_func] if callable(reward_func) else list(reward_func or ())
        funcs = funcs or ([] if self.agent.reward_names else [answer_reward])
        self._check_functions(funcs)
        self._by_sibling = "sibling" in named_fields(settings.oracle_template) - self.problems[0].keys()
        if settings.wrong_answers and (self._by_sibling or hint_func):
            raise InputError("wrong_answers swaps the hints of problems, and these are a response's own. Drop one.")
        # For each problem, the one whose answer and columns fill its hint.
        self._hinted_as = _other_answers(self.answers, rng) if settings.wrong_answers else range(len(self.problems))
        self._samples = Samples(output_dir)
        self.models = Models(model, teacher_model, settings, self.problems, self.agent)
        self.prompting, self.tokenizer = self.models.prompting, self.models.tokenizer
        self.prompt_ids = self.prompting.prompt_ids
        self.grader = self.prompting.grader(funcs, **{name: getattr(settings, name) for name in _GRADING})
        self.oracle = self.models.oracle
        self._decoding = Decoding(settings.max_completion_length, settings.temperature, settings.top_p, settings.top_k)
        self._episodes: list[list[Episode]] = []
        for p, problem in enumerate(() if environment_factory else self.problems):
            # A prompt that the oracle cannot read is refused now, not after the sampling.
            self.oracle.contexts(prompt_of(problem), "" if hint_func else self._template_hint(p, {}), tools)

    def _check_functions(self, funcs: list[RewardFunc]) -> None:
        settings, row = self.settings, self.problems[0]
        answer_column(row, settings.answer_column, required=answer_reward in funcs)
        if self.hint_func is None:
            check_template(settings.oracle_template, row)
        given = ["environments"] if self.agent.environment_factory else []
        check_code_permission([*funcs, self.hint_func], settings.allow_code_execution, "this function")
        for func in filter(None, [*funcs, self.hint_func]):
            if func is not answer_reward:
                check_signature(func, list(row), "the problems", "Add that column, or change the function.", given)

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
        graded = list(self._play() if self.agent else self._sample())
        self._episodes = [group.episodes for group in graded]
        # All are judged together, so that the level of success is the one that training would settle on.
        successes = self.grader.judge([group.rewards for group in graded])
        return [
            self._score(p, graded[p], successes[p])
            for p in tqdm(range(len(graded)), desc="Scoring", unit="group", mininterval=1)
        ]

    def policy_log_probs(self, groups: Sequence[ScoredGroup]) -> list[Tensor]:
        """The policy's (T,) for each response of `groups()`, left at 0 unless its group has both outcomes."""
        policy = self.models.self_oracle
        found = []
        for episodes, group in zip(self._episodes, groups, strict=True):
            pairs = [Pair(torch.tensor(episode.prompt_ids), torch.tensor(episode.ids)) for episode in episodes]
            if {True, False} <= {response.success for response in group.responses}:
                with eval_mode(policy.model):
                    scored = zip(policy.scorer.score(policy.model, pairs), group.responses, strict=True)
                found += [scores.log_probs.float().cpu() * torch.tensor(response.mask) for scores, response in scored]
            else:
                found += [torch.zeros(len(pair.response)) for pair in pairs]
        return found

    def continue_prefixes(self, groups: Sequence[ScoredGroup], segments: int, count: int) -> list[Continued]:
        """Cut each group's first response, and sample `count` continuations from each cut."""
        chosen = {p: group.responses[0] for p, group in enumerate(groups) if group.responses[0].success is not None}
        cuts = {p: cut_points(len(response.token_ids), segments) for p, response in chosen.items()}
        prefixes = [(p, chosen[p].token_ids[:cut]) for p in chosen for cut in cuts[p] for _ in range(count)]
        finished = iter(self._complete(prefixes, "Continuing", stream=1))

        def successes() -> list[bool]:
            rewards = self.grader.rewards([next(finished) for _ in range(count)])
            return [found for found in self.grader.judge([rewards], learn=False, alone=True)[0] if found is not None]

        return [Continued(p, cuts[p], [successes() for _ in cuts[p]]) for p in chosen]

    def _sample(self) -> Iterator[_Graded]:
        size = self.settings.num_generations
        episodes = self._complete([(p, []) for p in range(len(self.problems)) for _ in range(size)], "Sampling")
        for start in tqdm(range(0, len(episodes), size), desc="Grading", unit="group", mininterval=1, delay=1):
            yield self._grade(episodes[start : start + size])

    def _play(self) -> Iterator[_Graded]:
        assert self.prompting.loop is not None
        seed, size, count = self.settings.seed, self.settings.num_generations, len(self.problems)
        together = max(1, self.settings.batch_size // size)
        for first in tqdm(range(0, count, together), desc="Sampling", unit="batch", mininterval=1):
            places = [(p, n) for p in range(first, min(first + together, count)) for n in range(size)]
            seeds = [(derive_seed(seed, 2, p), derive_seed(seed, 0, p * size + n)) for p, n in places]
            rows = [self.problems[p] for p, _ in places]
            episodes = self.prompting.loop.play(rows, seeds, self.sampler, self._decoding)
            yield from (self._grade(episodes[start : start + size]) for start in range(0, len(episodes), size))

    def _complete(self, prefixes: Sequence[tuple[int, list[int]]], title: str, stream: int = 0) -> list[Episode]:
        """A whole response from each (problem, its first tokens). A prefix counts against the length limit."""
        endings = self._samples.draw(
            self.models,
            [self.prompt_ids[p] + prefix for p, prefix in prefixes],
            [derive_seed(self.settings.seed, stream, i) for i in range(len(prefixes))],
            self._decoding,
            title,
        )
        limit = self.settings.max_completion_length
        return [
            self.prompting.episode(self.problems[p], self.prompt_ids[p], (prefix + ending)[:limit])
            for (p, prefix), ending in zip(prefixes, endings, strict=True)
        ]

    def _grade(self, episodes: list[Episode]) -> _Graded:
        rewards = self.grader.rewards(episodes)
        if self.hint_func is None:
            return _Graded(episodes, rewards, None)
        hints = self.grader.call(self.hint_func, episodes, "hint_func")
        return _Graded(episodes, rewards, ["" if hint is None else str(hint).strip() for hint in hints])

    def _template_hint(self, p: int, columns: Mapping[str, Any]) -> str:
        other = self._hinted_as[p]
        return fill_template(self.settings.oracle_template, self.answers[other], {**columns, **self.problems[other]})

    def _template_hints(self, p: int, responses: list[list[int]], successes: list[bool | None]) -> list[str]:
        right, hints = sorted(ids for ids, success in zip(responses, successes, strict=True) if success), []
        for own in responses:
            sibling = pick_sibling(own, right) if self._by_sibling else None
            columns = {} if sibling is None else {"sibling": self.tokenizer.decode(sibling, skip_special_tokens=True)}
            hints.append(self._template_hint(p, columns))
        return hints

    def _credit(
        self, evidence: Tensor, mask: Tensor, rewards: list[float | None], successes: list[Any], hinted: list[bool]
    ) -> TokenCredit:
        """By the trainer's own rule, so that a response with no hint gets GRPO's advantage here too."""
        total, right = (
            torch.tensor([math.nan if x is None else float(x) for x in values], dtype=torch.float64)
            for values in (rewards, successes)
        )
        known = total[~total.isnan()]
        advantages = ((total - known.mean()) / (known.std() + 1e-4)).nan_to_num() if len(known) > 1 else total * 0
        outcomes = Outcomes(total, right, advantages.nan_to_num(), len(total), hinted=torch.tensor(hinted))
        rule = PaperCredit(cast(Any, SimpleNamespace(credit="oppo", **asdict(self.settings))))
        return rule(evidence, mask, replace(outcomes, noise=self.oracle.noise()))

    def _score(self, p: int, graded: _Graded, successes: list[bool | None]) -> ScoredGroup:
        episodes, rewards = graded.episodes, [self.grader.total(each) for each in graded.rewards]
        responses = [episode.ids or [] for episode in episodes]
        hints = graded.hints or self._template_hints(p, responses, successes)
        contexts = [self.oracle.contexts(e.prompt, hint, e.tools) for e, hint in zip(episodes, hints, strict=True)]
        found = self.oracle.score(contexts, [torch.tensor(response, dtype=torch.long) for response in responses])
        masks = [
            [reward is not None and real for real in episode.mask or [True] * len(ids)]
            for episode, ids, reward in zip(episodes, responses, rewards, strict=True)
        ]
        mask = pad_sequence([torch.tensor(row, dtype=torch.bool) for row in masks], batch_first=True)  # (G, T)
        evidence = pad_sequence([part.values.cpu() for part in found], batch_first=True).masked_fill(~mask, 0)
        credit = self._credit(evidence, mask, rewards, successes, [part.hinted for part in found])
        scored = [
            ScoredResponse(
                token_ids=response,
                mask=masks[i],
                evidence=evidence[i, : len(response)].tolist(),
                values=credit.values[i, : len(response) + 1].tolist(),
                advantages=credit.advantages[i, : len(response)].tolist(),
                reward=rewards[i],
                success=successes[i],
                hint=hints[i] or None,
                rewards={n: x for n, x in zip(self.grader.names, graded.rewards[i], strict=True) if x is not None},
            )
            for i, response in enumerate(responses)
        ]
        answer = self.answers[p] or ""
        if self.settings.wrong_answers:
            answer += f" (hinted as {self.answers[self._hinted_as[p]]})"
        return ScoredGroup(plain_text(episodes[0].prompt), answer, scored)


def evenly_hinted(group: ScoredGroup) -> ScoredGroup:
    """The group, with no evidence unless every response had a hint.

    A lone right response has no `{sibling}`. Its evidence of 0 would set it apart, however useless the hint.
    """
    if all(response.hint for response in group.responses):
        return group
    return replace(group, responses=[replace(each, evidence=[0.0] * len(each.evidence)) for each in group.responses])


def hints_tell_outcome(groups: Sequence[ScoredGroup]) -> bool:
    """Whether only wrong responses had a hint, as from a failing test, or only right ones, though there were both."""
    graded = [response for group in groups for response in group.responses if response.success is not None]
    hinted = {response.success for response in graded if response.hint}
    return len(hinted) == 1 < len({response.success for response in graded})


def _draw_problems(
    problems: Sequence[Problem] | None, count: int, rng: random.Random, has_environment: bool
) -> list[Problem]:
    """Problems at random, since files are often sorted by topic or difficulty. An environment can make its own."""
    if problems is None:
        problems = [{}] * count if has_environment else []
    drawn = [problems[i] for i in rng.sample(range(len(problems)), min(count, len(problems)))]
    if not drawn or not all(isinstance(row, Mapping) and ("prompt" in row or has_environment) for row in drawn):
        raise InputError("The problems must be rows with a `prompt`. Read them with load_problems(...).")
    return drawn


def _other_answers(answers: Sequence[str | None], rng: random.Random) -> list[int]:
    """For each problem, one with another answer."""
    if len(set(answers)) < 2:
        raise InputError("wrong_answers swaps hints between problems, and these all have one answer. Give more.")
    return [rng.choice([p for p, other in enumerate(answers) if other != own]) for own in answers]
