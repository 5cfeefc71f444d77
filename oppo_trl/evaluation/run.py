"""One evaluation: problems -> responses -> verdicts -> results.json."""

import logging
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError
from ..prompts import plain_text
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
    from .models import ModelFiles

logger = logging.getLogger(__name__)


def evaluate(options: EvalOptions) -> Record | None:
    """Run or resume an evaluation. Returns what results.json holds, or None with `sample_only`."""
    return _Evaluation(options).run()


class _Evaluation:
    def __init__(self, options: EvalOptions) -> None:
        self.options = options
        self.folder = Path(options.output_dir).expanduser()
        self.warnings: list[str] = []
        self.dataset: str | None = None

    def run(self) -> Record | None:
        options = self.options
        problems = self._read_dataset() if options.dataset_name else []
        if options.completions_file:
            problems, responses = self._read_completions(options.completions_file, problems)
        problems = problems[: options.max_problems]
        settings = self._grading_settings(problems)
        overlap = self._find_overlap(problems)

        context: Record = {}
        if options.completions_file:
            settings["completions"] = digest(
                [p.id, *map(asdict, group)] for p, group in zip(problems, responses, strict=True)
            )
        else:
            from .responses import SamplingPlan  # grading a file needs no torch

            plan = SamplingPlan(options, self._model_files(), problems)
            settings |= plan.settings()
            context = self._check_context(plan.context_use(), plan.context)

        with claim_folder(self.folder, settings):
            if not options.completions_file:
                responses = plan.sample(Journal(self.folder / SAMPLES))
            if options.sample_only:
                return None
            jobs = list(zip(problems, responses, strict=True))
            verdicts = grade(jobs, Journal(self.folder / GRADES), options.limits, options.code_workers)
            results = {
                "version": VERSION,
                "model": options.model_name_or_path,
                "completions_file": options.completions_file,
                "dataset": self.dataset,
                "settings": settings,
                "warnings": self.warnings,
                **context,
                "overlap": overlap and overlap | _score_without(overlap, problems, verdicts),
                **summarise(problems, responses, verdicts),
            }
            write_json(self.folder / RESULTS, results)
        return results

    def _warn(self, message: str) -> None:
        """Now, while the run can still be stopped, and again beside the results."""
        logger.warning("Warning: %s", message)
        self.warnings.append(message)

    def _model_files(self) -> "ModelFiles":
        from .models import ModelFiles

        options = self.options
        return ModelFiles(
            str(options.model_name_or_path),
            revision=options.model_revision,
            trust_remote_code=options.trust_remote_code,
        )

    def _read_dataset(self) -> list[Problem]:
        options = self.options
        source = find_source(str(options.dataset_name), options.data_dir, options.dataset_config, options.dataset_split)
        source = with_held_out_split(source)
        problems = read_problems(source, options.prompt_column, options.answer_column, options.instruction)
        self.dataset = ", ".join(filter(None, [source.location, source.config, source.split]))
        if source.size not in (None, len(problems)):
            self._warn(f"{source.location} has {len(problems)} problems, but {options.dataset_name} has {source.size}.")
        return problems

    def _read_completions(self, path: str, problems: list[Problem]) -> tuple[list[Problem], list[list[Response]]]:
        options = self.options
        problems, responses = read_completions(
            path, problems, options.answer_column, options.num_samples, options.max_problems
        )
        if options.model_name_or_path:
            tokenizer = self._model_files().tokenizer

            def counted(response: Response) -> Response:
                if response.num_tokens is not None:
                    return response
                ids = tokenizer.encode(plain_text(response.completion), add_special_tokens=False, verbose=False)
                return replace(response, num_tokens=len(ids))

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
            return settings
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
            train = read_problems(source)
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


def _score_without(overlap: Record, problems: list[Problem], verdicts: list[list[str]]) -> Record:
    seen = {match["id"] for match in overlap["matches"]}
    scores = [
        found.count("correct") / len(found)
        for problem, found in zip(problems, verdicts, strict=True)
        if problem.id not in seen
    ]
    return {"pass_at_1_without": asdict(mean_score(scores)) if seen and scores else None}
