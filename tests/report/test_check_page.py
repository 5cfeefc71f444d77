"""The oracle check's page, drawn from the JSON that the first release wrote."""

import json
import shlex
from pathlib import Path

import pytest

from oppo_trl.cli import main
from oppo_trl.commands.train_options import parse
from oppo_trl.preflight import check_options
from oppo_trl.report.check_view import check_view

expect = pytest.importorskip("playwright.sync_api").expect

RELEASED = (Path(__file__).parents[1] / "released/f237051/check/oracle-check.json").read_text()
TEMPLATE = "-It's $(true) {answer}"


def check_with(label, start=None, conclusive=True):
    check = json.loads(RELEASED)
    check["diagnostics"] |= {"problems": 128, "mixed_problems": 60}
    check["verdict"] |= {"label": label, "informative_from": start, "conclusive": conclusive}
    check["settings"] |= {"oracle_template": TEMPLATE, "teacher_model": "a teacher", "evidence_clip": 1.0}
    return check


@pytest.mark.parametrize(
    ("label", "start", "words", "credit"),
    [
        ("informative", "T/4", "The hint helps", "value"),
        ("informative", "T", "only late", "outcome"),
        ("no better than the prior", None, "adds nothing", "outcome"),
        ("misleading", None, "misleads", "outcome"),
    ],
)
def test_the_next_command_is_one_that_train_takes(label, start, words, credit):
    view = check_view(check_with(label, start))
    program, command, *flags = shlex.split(view["command"])
    _, args, model = parse(flags)
    check_options(args, None, model.model_name_or_path)
    assert words in view["verdict"] and (program, command, args.credit) == ("oppo-trl", "train", credit)
    assert ((args.oracle_template, args.teacher_model_name_or_path) == (TEMPLATE, "a teacher")) == (credit == "value")


def test_an_inconclusive_check_asks_for_more_problems():
    assert "only 5 of 6 problems" in check_view(json.loads(RELEASED))["verdict"]
    command = check_view(check_with("no better than the prior", conclusive=False))["command"]
    assert command.startswith("oppo-trl check") and command.endswith("--num_problems 512")


@pytest.mark.parametrize(
    ("text", "message"), [('{"version": 2}', "Upgrade"), ('{"version": 1}', "not an oracle"), ("[", "not an oracle")]
)
def test_another_file_is_refused(tmp_path, text, message):
    (tmp_path / "file.json").write_text(text)
    with pytest.raises(SystemExit, match=message):
        main(["inspect", str(tmp_path / "file.json")])


@pytest.mark.slow
def test_the_page_opens_with_the_advice_and_fits_a_phone(tmp_path, show):
    advice = {
        "verdict": "Train <b>now</b>.",
        "flags": [],
        "command": f"oppo-trl train --dataset_name {'x' * 90} '<i>  '",
    }
    table = {"title": "T " * 40, "header": ["at", *["a column"] * 5], "rows": [["T", *["0.267 [0.173, 0.333]"] * 5]]}
    (tmp_path / "check.json").write_text(json.dumps(json.loads(RELEASED) | {"advice": advice, "tables": [table] * 4}))
    main(["inspect", str(tmp_path / "check.json")])
    tab = show(tmp_path / "check-summary.html")
    tab.set_viewport_size({"width": 320, "height": 640})
    for selector, text in (("#verdict", advice["verdict"]), ("#command", advice["command"])):
        expect(tab.locator(selector)).to_be_in_viewport(ratio=1)
        assert tab.locator(selector).text_content() == text
    assert not any(word in tab.locator("main").inner_text() for word in ("Brier", "AUC", "prior", "skill", "T/2"))
    tab.click("#statistics summary")
    expect(tab.locator("#tables td").last).to_be_visible()
    for width in (320, 800, 1280):
        tab.set_viewport_size({"width": width, "height": 640})
        assert tab.evaluate("[...document.querySelectorAll('html, .panel')].every(e => e.scrollWidth <= e.clientWidth)")
