"""Results as tables for the terminal. JSON holds shares; these show percentages."""

from .store import Record


def results_table(results: Record) -> str:
    rows = [["", "%", "95% interval", "responses"]]
    rows += [[f"pass@{k}", *_cells(estimate), ""] for k, estimate in results["pass_at_k"].items()]
    if (results["overlap"] or {}).get("pass_at_1_without"):
        rows.append(["pass@1 without overlap", *_cells(results["overlap"]["pass_at_1_without"]), ""])
    for name, found in (results["accuracy_by_length"] or {}).items():
        rows.append([f"correct at {name} tokens", *_cells(found["accuracy"]), f"{found['responses']:,}"])
    rows.append(["truncated", *_cells(results["truncated"]), ""])
    title = " on ".join(filter(None, [results["completions_file"] or results["model"], results["dataset"]]))
    counts = [f"{results['num_problems']:,} problems", f"{results['num_responses']:,} responses"]
    if results["mean_tokens"] is not None:
        counts.append(f"{results['mean_tokens']:,.0f} tokens on average")
    verdicts = ", ".join(f"{count:,} {verdict.replace('_', ' ')}" for verdict, count in results["verdicts"].items())
    return "\n".join([title, f"{', '.join(counts)}: {verdicts}", "", *_align(rows), *_warnings(results)])


def comparison_table(comparison: Record) -> str:
    rows = [["", "baseline", "candidate", "difference", "95% interval"]]
    for k, found in comparison["pass_at_k"].items():
        sides = [f"{100 * found[side]:.1f}" for side in ("baseline", "candidate")]
        rows.append([f"pass@{k}", *sides, *_cells(found["difference"], sign="+")])
    gain = comparison["pass_at_k"]["1"]["difference"]
    verdict = "is better" if gain["low"] > 0 else "is worse" if gain["high"] < 0 else "cannot be told from the baseline"
    summary = (
        f"At pass@1 the candidate {verdict}. Of {comparison['num_problems']:,} problems it gains on "
        f"{comparison['problems_better']:,} and loses on {comparison['problems_worse']:,}."
    )
    return "\n".join([*_align(rows), "", summary, *_warnings(comparison)])


def _cells(estimate: Record | None, sign: str = "") -> list[str]:
    if estimate is None:
        return ["-", ""]
    value, low, high = (f"{100 * estimate[key]:{sign}.1f}" for key in ("value", "low", "high"))
    return [value, f"{low} to {high}"]


def _align(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows]


def _warnings(record: Record) -> list[str]:
    return [f"Warning: {warning}" for warning in record["warnings"]]
