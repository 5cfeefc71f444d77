"""An oracle check in plain words, from what `oracle-check.json` holds."""

import json
import shlex
from pathlib import Path
from typing import Any

from ..check.settings import CheckSettings
from ..errors import InputError

VERSION = 1

Check = dict[str, Any]

_MOMENTS = {
    "prior": "At the start",
    "T/4": "After a quarter",
    "T/2": "Halfway",
    "3T/4": "After three quarters",
    "T": "At the end",
}
_ENOUGH_PROBLEMS = 10  # with both outcomes, below which version 0.1 gave no verdict
# What the next command must repeat, since the check holds only for these.
_CARRIED = (
    *("oracle_template", "chat_template_kwargs", "teacher_chat_template_kwargs", "evidence_clip", "temperature"),
    *("num_generations", "max_completion_length", "model_revision"),
)


def read_check(path: Path) -> dict[str, Any]:
    """`check_view` of a saved check."""
    try:
        check = json.loads(path.read_bytes(), parse_constant=lambda _: None)
        if (version := check["version"]) <= VERSION:
            return check_view(check)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} is not an oracle-check.json. Give that file, or the folder of a run.") from error
    raise InputError(f"{path} has version {version}, and this oppo-trl reads up to {VERSION}. Upgrade it.")


def check_view(check: Check) -> dict[str, Any]:
    """What the page shows."""
    settings, verdict = check["settings"], check["verdict"]
    advice = check.get("advice") or _derive_advice(check)
    hint = check.get("hint", settings["oracle_template"])
    facts = {
        "Model": settings["model"],
        "Oracle": settings["teacher_model"] or "the model itself",
        "Hint": hint + (", with another problem's answer" if settings.get("wrong_answers") else ""),
        "Credit rule": check.get("rule"),
        "Right means": check.get("success"),
    }
    return {
        "verdict": advice["verdict"],
        "command": advice.get("command"),
        "facts": {name: text for name, text in facts.items() if text},
        "findings": _findings(check),
        "label": f"Verdict: {verdict['label']}" + ("" if verdict["conclusive"] else " (inconclusive)"),
        "reasons": list(verdict["reasons"]),
        "tables": check.get("tables", []),
        "calibration": [
            {"title": title, "bins": check["diagnostics"]["calibration"][moment]} for moment, title in _MOMENTS.items()
        ],
    }


def _findings(check: Check) -> list[dict[str, str]]:
    found = check["diagnostics"]
    findings = [
        (f"{found['accuracy']:.0%}", f"of the {found['responses']:,} sampled responses were right."),
        (
            f"{found['mixed_problems']:,} of {found['problems']:,}",
            "problems got both right and wrong responses. Those are what GRPO learns from.",
        ),
    ]
    if ranking := found["positions"]["T/2"]["within_auc"]:
        text = (
            "of the time, the oracle prefers a right response to a wrong one when it has read half of each "
            f"(95% interval: {ranking['low']:.0%} to {ranking['high']:.0%}). Guessing gives 50%."
        )
        findings.append((f"{ranking['value']:.0%}", text))
    if rule := check.get("value_rule"):
        text = "is how far --credit value would trust this oracle. At 0% it trains as plain GRPO does."
        findings.append((f"{rule['trust']:.0%}", text))
    return [{"figure": figure, "text": text} for figure, text in findings]


def _derive_advice(check: Check) -> dict[str, str]:
    """For a check that holds no advice, as those of version 0.1 do not."""
    verdict, found = check["verdict"], check["diagnostics"]
    more = ["--num_problems", str(4 * max(found["problems"], 32))]
    if found["mixed_problems"] < _ENOUGH_PROBLEMS:
        words = (
            f"Too early to say: only {found['mixed_problems']} of {found['problems']} problems got both right and "
            "wrong responses. Check more problems, or ones that the model solves about half the time."
        )
        return {"verdict": words, "command": _command(check, "check", more)}
    if verdict["label"] != "informative" and not verdict["conclusive"]:
        words = "Too early to say whether the hint helps. Check more problems."
        return {"verdict": words, "command": _command(check, "check", more)}
    if verdict["label"] == "misleading":
        words = "The hint misleads the oracle. Train with plain GRPO, or try another hint or a teacher."
    elif verdict["label"] != "informative":
        words = "The hint adds nothing to the reward. Train with plain GRPO, or try a fuller hint or a teacher."
    elif verdict["informative_from"] in ("3T/4", "T"):
        words = (
            "The oracle tells right from wrong only late in a response, which says little about the reasoning. "
            "Train with plain GRPO, or try a fuller hint or a teacher."
        )
    else:
        words = "The hint helps: the oracle tells right responses from wrong ones before they end. Train with it."
        return {"verdict": words, "command": _command(check, "train", ["--credit", "value", "--output_dir", "out"])}
    return {"verdict": words, "command": _command(check, "train", ["--credit", "outcome", "--output_dir", "out"])}


def _command(check: Check, name: str, flags: list[str]) -> str:
    settings = check["settings"]
    # The file does not name the problems.
    words = ["oppo-trl", name, "--model_name_or_path", settings["model"], "--dataset_name", "PROBLEMS"]
    chosen = {
        key: settings[key] for key in _CARRIED if key in settings and settings[key] != getattr(CheckSettings, key)
    }
    if settings["teacher_model"]:
        chosen["teacher_model_name_or_path"] = settings["teacher_model"]
    if "--credit" in flags:
        chosen.pop("evidence_clip", None)  # the paper's rule alone has it
    for key, value in chosen.items():
        if "outcome" not in flags or not key.startswith(("oracle", "teacher")):
            text = value if isinstance(value, str) else json.dumps(value)
            words += [f"--{key}={text}"] if text.startswith("-") else [f"--{key}", text]
    return shlex.join([*words, *flags])
