"""An evaluation: problems -> responses -> verdicts -> results.json."""

import logging
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..errors import InputError
from ..prompts import plain_text
from ..shared.reward_names import trl_would_train_on
from .benchmarks import Source, find_source
from .completions import Response, read_completions
from .grading import grade
from .options import EvalOptions
from .overlap import find_overlap
from .problems import Problem, digest, read_problems, with_held_out_split
from .results import summarise
from .sandbox import check_sandbox
from .statistics import mean_score
from .store import GRADES, RESULTS, SAMPLES, VERSION, Journal, Record, claim_folder, write_json

if TYPE_CHECKING:
    from .own_rewards import OwnRewards
    from .shared_model import SharedModel

logger = logging.getLogger(__name__)


def evaluate(options: EvalOptions) -> Record | None:
    """Run or resume an evaluation. Returns what results.json holds, or None with `sample_only`."""
    return evaluate_all([options])[0]


def evaluate_all(requests: Sequence[EvalOptions], warnings: Sequence[str] = ()) -> list[Record | None]:
    """`evaluate` one model on several data sets. Every set and folder is checked before the weights load, once."""

    @cache
    def model() -> "SharedModel":
        from .shared_model import SharedModel  # grading a file needs no torch

        return SharedModel(requests[0])

    for warning in warnings:
        logger.warning("Warning: %s", warning)
    evaluations = [_Evaluation(options, model, warnings) for options in requests]
    with ExitStack() as stack:
        for evaluation in evaluations:
            stack.enter_context(claim_folder(evaluation.folder, evaluation.settings))
        return [evaluation.run() for evaluation in evaluations]


class _Evaluation:
    """Making one reads and checks all that it needs, and writes nothing."""

    def __init__(self, options: EvalOptions, model: Callable[[], "SharedModel"], warnings: Sequence[str]) -> None:
        self.options, self.model = options, model
        self.folder = Path(options.output_dir).expanduser()
        self.warnings = list(warnings)
        self.dataset: str | None = None
        self.rewards: OwnRewards | None = None
        if options.own_rewards:
            from . import own_rewards

            self.rewards = own_rewards.OwnRewards(options)

        problems = self._read_dataset() if options.dataset_name else []
        if options.completions_file:
            problems, self.responses = self._read_completions(options.completions_file, problems)
        self.problems = problems = problems[: options.max_problems]
        self.settings = self._grading_settings(problems)
        self.overlap = self._find_overlap(problems)
        self.context: Record = {}
        if options.completions_file:
            self.settings["completions"] = digest(
                [p.id, *map(asdict, group)] for p, group in zip(problems, self.responses, strict=True)
            )
        else:
            model().files.require_weights()
            self.plan = model().plan(options, problems)
            self.settings |= self.plan.settings()
            self.context = self._check_context(self.plan.context_use(), self.plan.context)

    def run(self) -> Record | None:
        options, problems = self.options, self.problems
        responses = self.responses if options.completions_file else self.plan.sample(Journal(self.folder / SAMPLES))
        if options.sample_only:
            return None
        verdicts, rewards = self._grade(responses)
        results = {
            "version": VERSION,
            "model": options.model_name_or_path,
            "completions_file": options.completions_file,
            "dataset": self.dataset,
            "settings": self.settings,
            "warnings": self.warnings,
            **self.context,
            "overlap": self.overlap and self.overlap | _score_without(self.overlap, problems, verdicts),
            **rewards,
            **summarise(problems, responses, verdicts),
        }
        write_json(self.folder / RESULTS, results)
        return results

    def _grade(self, responses: list[list[Response]]) -> tuple[list[list[str]], Record]:
        options, journal = self.options, Journal(self.folder / GRADES)
        if self.rewards is None:
            jobs = list(zip(self.problems, responses, strict=True))
            return grade(jobs, journal, options.limits, options.code_workers), {}
        tokenizer = self.model().files.tokenizer if options.model_name_or_path else None
        samples = [] if options.completions_file else Journal(self.folder / SAMPLES).recover()
        sampled = {(record["problem_id"], record["sample"]): record.get("completion_ids") for record in samples}

        def ids(problem: Problem, sample: int, response: Response) -> list[int] | None:
            found = sampled.get((problem.id, sample))
            return _encode(tokenizer, response) if found is None and tokenizer is not None else found

        tasks = [
            (problem, group, [ids(problem, n, response) for n, response in enumerate(group)])
            for problem, group in zip(self.problems, responses, strict=True)
        ]
        template = (options.chat_template_kwargs or {}).get("chat_template")
        as_chats = tokenizer is None or bool(template or tokenizer.chat_template)
        verdicts, summary = self.rewards.grade(tasks, journal, as_chats)
        if ungraded := sum(found.count("not_graded") for found in verdicts):
            self._warn(f"The reward gave None for {ungraded} responses. They count as wrong.")
        return verdicts, summary

    def _warn(self, message: str) -> None:
        """Now, while the run can still be stopped, and again beside the results."""
        logger.warning("Warning: %s", message)
        self.warnings.append(message)

    def _read_dataset(self) -> list[Problem]:
        options = self.options
        source = find_source(str(options.dataset_name), options.data_dir, options.dataset_config, options.dataset_split)
        source = with_held_out_split(source)
        may_stay = options.own_rewards and (
            options.untouched or (options.untouched, options.instruction) == (None, None)
        )
        problems = read_problems(
            source,
            options.prompt_column,
            options.answer_column,
            options.instruction,
            likely_columns=options.likely_columns,
            require_answer=self.rewards is None or self.rewards.need_answers,
            leave_untouched=lambda row: may_stay and trl_would_train_on(row, options.reward_funcs or ()),
        )
        self.dataset = ", ".join(filter(None, [source.location, source.config, source.split]))
        if source.size not in (None, len(problems)):
            self._warn(f"{source.location} has {len(problems)} problems, but {options.dataset_name} has {source.size}.")
        return problems

    def _read_completions(self, path: str, problems: list[Problem]) -> tuple[list[Problem], list[list[Response]]]:
        options = self.options
        problems, responses = read_completions(
            path,
            problems,
            options.answer_column,
            options.num_samples,
            options.max_problems,
            completion_column=options.completion_column,
        )
        if options.model_name_or_path:
            tokenizer = self.model().files.tokenizer

            def counted(response: Response) -> Response:
                if response.num_tokens is not None:
                    return response
                return replace(response, num_tokens=len(_encode(tokenizer, response)))

            responses = [[counted(response) for response in group] for group in responses]
        sizes = sorted(map(len, responses))
        if sizes[0] != sizes[-1]:
            self._warn(f"Problems have {sizes[0]} to {sizes[-1]} completions each, so k stops at {sizes[0]}.")
        return problems, responses

    def _grading_settings(self, problems: list[Problem]) -> Record:
        """What decides the verdicts. Refuses to go on if programs may not, or cannot, be run."""
        options = self.options
        settings: Record = {
            "num_problems": len(problems),
            "problem_set": digest(sorted(digest([p.id, p.answer, p.code_row]) for p in problems)),
        }
        if problems[0].code_row is None:
            if self.rewards:
                source = str(options.dataset_name or options.completions_file)
                self.rewards.check(problems[0], source, has_ids=bool(options.model_name_or_path))
                settings |= self.rewards.settings()
            return settings
        if self.rewards:
            self._warn(f"These problems are graded by their tests, not by {', '.join(self.rewards.names)}.")
            self.rewards = None
        if not options.sample_only:
            if not options.allow_code_execution:
                raise InputError(
                    "Grading these problems runs programs that the model wrote, with your access to files and the "
                    "network. Add --allow_code_execution, best inside a container; or use --sample_only."
                )
            check_sandbox(options.limits)
        if public := sum(not (problem.code_row or {}).get("private_test_cases") for problem in problems):
            self._warn(f"{public} of {len(problems)} problems have only their public tests, so scores run high.")
        return settings | {"code_seconds": options.code_seconds, "code_memory_mb": options.code_memory_mb}

    def _check_context(self, use: Record, length: int) -> Record:
        if count := use["prompts_too_long"]:
            self._warn(f"{count} prompts fill the context of {length} tokens. They count as wrong and truncated.")
        if count := use["prompts_with_less_room"]:
            self._warn(f"{count} prompts leave less than --max_completion_length of the context of {length} tokens.")
        return use

    def _find_overlap(self, problems: list[Problem]) -> Record | None:
        options = self.options
        if not options.train_dataset_name:
            return None
        if not all(problem.text for problem in problems):
            raise InputError(
                "--train_dataset_name needs the problems' text. Give --dataset_name, or a column `problem`."
            )
        source = Source(options.train_dataset_name, options.train_dataset_config, options.train_dataset_split)
        try:
            train = read_problems(source, likely_columns=options.likely_columns, require_answer=False)
        except InputError:
            if not (options.prompt_column or options.answer_column):
                raise
            train = read_problems(source, options.prompt_column, options.answer_column)
        found = find_overlap([problem.text for problem in problems], (problem.text for problem in train))
        if found:
            whole = sum(match.share == 1 for match in found)
            self._warn(
                f"{len(found)} of {len(problems)} problems overlap the training set {source.location}: {whole} whole, "
                f"{len(found) - whole} with small changes. {RESULTS} lists them under `overlap`."
            )
        matches = [
            {
                "id": problems[match.problem].id,
                "share": match.share,
                "problem": problems[match.problem].text,
                "train_problem": train[match.train_problem].text,
            }
            for match in found
        ]
        return {"train_dataset": source.location, "matches": matches}


def _encode(tokenizer: Any, response: Response) -> list[int]:
    return tokenizer.encode(plain_text(response.completion), add_special_tokens=False, verbose=False)


def _score_without(overlap: Record, problems: list[Problem], verdicts: list[list[str]]) -> Record:
    seen = {match["id"] for match in overlap["matches"]}
    scores = [
        found.count("correct") / len(found)
        for problem, found in zip(problems, verdicts, strict=True)
        if problem.id not in seen
    ]
    return {"pass_at_1_without": asdict(mean_score(scores)) if seen and scores else None}
