"""The oracle check's figures as tables, the same in the terminal and on the page."""

from dataclasses import dataclass

from .diagnostics import SATURATED, Diagnostics
from .doubt import BesideDoubt
from .monte_carlo import Agreement
from .teacher import TeacherGain
from .trust import ValueTrust
from .verdict import interval


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]

    def __str__(self) -> str:
        rows = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join([self.title, *("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)])


def check_tables(
    found: Diagnostics, truth: Agreement | None, trust: ValueTrust | None, doubt: BesideDoubt | None = None
) -> list[Table]:
    tables = [_predictions(found), _credit(found)]
    tables += [_beside_doubt(doubt)] if doubt else []
    tables += [_monte_carlo(truth)] if truth else []
    return tables + ([_value_rule(trust)] if trust else [])


def teacher_table(found: TeacherGain) -> Table:
    return Table(
        f"The teacher beside the policy, from {found.samples:,} responses of its own with no hint",
        ["policy right", "teacher right", "gain"],
        [[f"{found.policy:.1%}", f"{found.teacher:.1%}", interval(found.gain, ".1%")]],
    )


def outcome_table(found: Diagnostics) -> Table:
    """All that there is to say where no oracle is judged."""
    return Table(
        f"{found.responses:,} responses to {found.problems:,} problems",
        ["right", "problems with both outcomes", "all wrong", "all right"],
        [[f"{found.accuracy:.0%}", f"{found.mixed_problems:,}", f"{found.all_wrong:.0%}", f"{found.all_right:.0%}"]],
    )


def _predictions(found: Diagnostics) -> Table:
    return Table(
        f"Predicting the outcome: {found.responses:,} responses, {found.accuracy:.0%} right, to {found.problems:,} "
        f"problems, {found.mixed_problems:,} of them with both outcomes and {found.all_wrong:.0%} all wrong",
        ["value at", "Brier score", "skill", "balanced skill", "AUC", "within-problem AUC"],
        [
            [name, interval(at.brier, ".3f"), *map(interval, [at.skill, at.balanced_skill, at.auc, at.within_auc])]
            for name, at in ({"prior": found.prior} | found.positions).items()
        ],
    )


def _credit(found: Diagnostics) -> Table:
    return Table(
        "The credit that training would get",
        ["measure", "mean"],
        [
            ["evidence for a token, after clipping", interval(found.mean_evidence, ".3g")],
            ["tokens clipped", interval(found.clipped, ".1%")],
            [f"responses saturated at T/2 (V within {SATURATED} of 0 or 1)", interval(found.saturated, ".1%")],
            ["telescoping residual, |final V - outcome|", interval(found.residual)],
            ["credit on a response's top tenth of tokens", interval(found.concentration, ".1%")],
        ],
    )


def _beside_doubt(found: BesideDoubt) -> Table:
    adds = {True: "adds to it", False: "adds nothing to it", None: "may or may not add to it"}[found.oracle_adds]
    return Table(
        f"Beside the policy's own doubt (its lowest log-probability): halfway through, the oracle {adds}",
        ["within-problem AUC at", "doubt", "oracle", "both", "gain over doubt"],
        [[name, *map(interval, [at.doubt, at.oracle, at.both, at.gain])] for name, at in found.positions.items()],
    )


def _monte_carlo(truth: Agreement) -> Table:
    return Table(
        f"Against Monte Carlo values: {truth.prefixes:,} prefixes of {truth.responses:,} responses",
        ["measure", "oracle", "prior"],
        [
            ["root mean square error of values", interval(truth.error), interval(truth.prior_error)],
            ["correlation of values", interval(truth.value_correlation), interval(truth.prior_correlation)],
            ["correlation of steps", interval(truth.step_correlation), ""],
            ["correlation of step sizes", interval(truth.size_correlation), ""],
        ],
    )


def _value_rule(found: ValueTrust) -> Table:
    return Table(
        'What credit="value" would make of this oracle',
        ["measure", "value"],
        [
            ["blame in right responses, as a share of that in wrong ones (false blame)", f"{found.false_blame:.2f}"],
            ["trust, from 0 (plain GRPO) to 1", f"{found.trust:.2f}"],
        ],
    )
