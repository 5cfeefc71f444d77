"""What a run's page says of the run, and of a baseline beside it."""

import json
import math

import pytest

from oppo_trl.cli import main
from oppo_trl.report import run_page
from oppo_trl.report.overview import run_overview, with_record
from oppo_trl.runs.folder import seal
from oppo_trl.runs.records import group_records, to_lines

from .samples import TOKENIZER, group, said, save_state

expect = pytest.importorskip("playwright.sync_api").expect

PHONE = {"width": 320, "height": 640}
LONG = "an-organisation/" + "a_very_long_name_" * 6


def binary(name, rate):
    return {f"rewards/{name}/mean": rate, f"rewards/{name}/std": math.sqrt(rate * (1 - rate) * 16 / 15)}


def shaped_run(folder, **settings):
    """Its total reward falls while its success rate rises from 5% to 100%."""
    history = [
        {"step": step, "reward": 3 - step / 10, "oppo/success_rate": step / 20, "num_tokens": 300 * step}
        | {f"rewards/{LONG}/mean": 3 - step / 5, "rewards/correct/mean": step / 10, "restart/reward": 0.5}
        for step in range(1, 21)
    ]
    save_state(folder, history)
    settings = {"model_name_or_path": LONG, "credit": "value", "oracle_template": "It is {answer}."} | settings
    seal(folder, {"step": 20, "finished": True, "model_files": [], "settings": settings})
    return folder


def stock_run(folder):
    """As GRPOTrainer leaves it: checkpoints, no manifest and no success rate. It stops at step 10."""
    history = [
        {"step": step, "reward": 1.0, "num_tokens": 100 * step} | binary("tags", 0.9) | binary("accuracy_reward", rate)
        for step, rate in ((2, 0.1), (10, 0.3))
    ]
    save_state(folder / "checkpoint-10", history)
    return folder


def write_records(run, *extras):
    records = group_records(TOKENIZER, 1, 0, group(*[said("abcd", i == 0, {3: 1.0}) for i in range(len(extras))]))
    (run / "credit_records").mkdir(parents=True, exist_ok=True)
    lines = to_lines(record | extra for record, extra in zip(records, extras, strict=True))
    (run / "credit_records/step-00000001.jsonl").write_bytes(lines)


def test_the_headline_is_the_success_rate_where_both_runs_have_got_to(tmp_path):
    run, stock = shaped_run(tmp_path / "a/run"), stock_run(tmp_path / "b/run")
    assert run_overview(run)["runs"][0]["success"] == pytest.approx({"start": 0.075, "end": 0.975, "steps": 20})
    ours, theirs = run_overview(run, stock)["runs"]
    assert (ours["name"], theirs["name"]) == ("a/run (credit=value)", "b/run")
    assert ours["success"] == {"start": 0.05, "end": 0.5, "steps": 10}
    assert theirs["success"] == {"start": 0.1, "end": 0.3, "steps": 10}


@pytest.mark.parametrize(
    ("entry", "rate"),
    [
        (binary("mine", 0.25), 0.25),
        (binary("mine", 0.25) | {"rewards/length_penalty/mean": -0.1}, 0.25),
        ({"rewards/judge/mean": 0.6, "rewards/judge/std": 0.1}, None),
        ({"rewards/twice/mean": 0.5, "rewards/twice/std": 0.89}, None),  # 0 or 2, a quarter of them right
        ({"rewards/signed/mean": -0.5, "rewards/signed/std": 0.5}, None),
        (binary("tags", 0.9) | binary("mine", 0.25), None),
    ],
)
def test_a_reward_stands_in_for_the_success_rate_only_if_it_is_surely_one(tmp_path, entry, rate):
    save_state(tmp_path, [{"step": 1} | entry])
    overview = run_overview(tmp_path)
    assert (overview["runs"][0]["success"] or {}).get("end") == rate
    assert bool(overview["notes"]) == (rate is None)


def test_a_template_that_made_no_hint_is_not_named():
    facts = {"Hint": "The answer is {answer}."}
    assert with_record(facts, {"hint": "The answer is 4."}) == with_record(facts, {"hint": None}) == facts
    assert with_record(facts, {"hint": "The tests that fail: none"}) == {"Hint": "from hint_func"}


def test_minutes_count_every_step_between_two_entries(tmp_path):
    save_state(tmp_path, [{"step": 10, "step_time": 6.0, "reward": 0}, {"step": 30, "step_time": 3.0, "reward": 0}])
    assert run_overview(tmp_path)["runs"][0]["costs"] == {"minutes": {10: 1.0, 30: 2.0}}


def seeds_of(folder, rates, **settings):
    """A run for each of `rates`, at which its success and its entropy stay. Each step takes that many minutes."""
    for seed, rate in enumerate(rates):
        entry = {"oppo/success_rate": rate, "entropy": rate, "clip_ratio/region_mean": 0.0, "step_time": 60 * rate}
        save_state(folder / f"seed-{seed}", [{"step": step} | entry for step in (1, 2, 3)])
        saved = {"credit": "outcome", "seed": seed} | {name: values[seed] for name, values in settings.items()}
        seal(folder / f"seed-{seed}", {"step": 3, "finished": True, "model_files": [], "settings": saved})
    return [str(folder / f"seed-{seed}") for seed in range(len(rates))]


def test_several_runs_are_a_mean_between_the_lowest_and_the_highest(tmp_path):
    runs = seeds_of(tmp_path / "a", [0.2, 0.3, 0.7], beta=[0, 0, 1])
    save_state(tmp_path / "a/seed-2", [{"step": 1, "oppo/success_rate": 0.7, "step_time": 42}])
    overview = run_overview(runs, seeds_of(tmp_path / "b", [0.1, 0.5]))
    ours, theirs = overview["runs"]
    assert (ours["name"], theirs["name"], ours["count"]) == ("a/seed-* (GRPO)", "b/seed-* (GRPO)", 3)
    assert [ours["curves"][0][key] for key in ("low", "values", "high")] == [
        [0.2] * 3,
        [0.4, 0.25, 0.25],
        [0.7, 0.3, 0.3],
    ]
    assert ours["costs"]["minutes"] == pytest.approx({1: 0.4, 2: 0.65, 3: 0.9})
    assert ["differ in more than their seed: beta" in overview["notes"][0], len(overview["notes"])] == [True, 2]


@pytest.mark.slow
def test_several_runs_a_side_are_drawn_with_bands(tmp_path, show):
    ours, theirs = seeds_of(tmp_path / "a", [0.2, 0.3, 0.7]), seeds_of(tmp_path / "b", [0.1, 0.5])
    main(["inspect", *ours, "--baseline", *theirs, "--output_dir", str(tmp_path)])
    tab = show(tmp_path / "credit.html")
    expect(tab.locator("#headline .rate")).to_contain_text(["3 runs40% → 40%", "2 runs30% → 30%"])
    expect(tab.locator("#curves b")).to_have_text(["Entropy", "Clip rate: policy ratio"])
    expect(tab.locator(".band")).to_have_count(6)
    heights = tab.locator("#headline .band").evaluate_all("paths => paths.map(p => p.getBBox().height)")
    assert heights[0] / heights[1] == pytest.approx(0.5 / 0.4, abs=0.01)


def test_a_baseline_that_is_no_run_is_refused(tmp_path):
    run = str(shaped_run(tmp_path / "run"))
    for baseline, message in [(tmp_path, "no trainer_state.json"), (tmp_path / "absent", "not a folder")]:
        with pytest.raises(SystemExit, match=message):
            main(["inspect", run, str(baseline)])


@pytest.mark.slow
def test_two_runs_are_drawn_on_one_scale_and_fit_a_phone(tmp_path, show):
    run = shaped_run(tmp_path / "run", restart_from="solution")
    write_records(run, {"rewards": {LONG: 0.5, "correct": 1}, "hint": f"It is {LONG}."}, {})
    main(["inspect", str(run), str(stock_run(tmp_path / "grpo"))])
    tab = show(run / "credit.html")
    facts = dict(zip(*(tab.locator(f"#facts {tag}").all_text_contents() for tag in ("dt", "dd")), strict=True))
    assert (facts["Model"], facts["Hint"], facts["Restarts from"]) == (LONG, "It is {answer}.", "solution")
    assert facts["Rule"].startswith("value")
    expect(tab.locator("#headline .rate b")).to_have_text(["5% → 50%", "10% → 30%"])
    assert tab.locator("#curves b").all_text_contents() == ["Total reward", f"Reward: {LONG}", "Reward: correct"]

    def widths():
        expect(tab.locator("#headline .curve")).to_have_count(2)
        theirs, ours = tab.locator("#headline .curve").evaluate_all("paths => paths.map(p => p.getBBox().width)")
        return theirs / ours

    assert widths() == pytest.approx(8 / 19, abs=0.01)
    tab.select_option("#axis", "tokens")
    assert widths() == pytest.approx(800 / 5700, abs=0.01)
    # 1,000 tokens pay for three steps of ours and ten of theirs.
    expect(tab.locator("#headline .rate")).to_contain_text(["5% → 15% by 1000 tokens", "10% → 30% by 1000 tokens"])
    expect(tab.locator("#headline figcaption")).to_contain_text("5% vs 13% at 300 tokens")
    tab.set_viewport_size(PHONE)
    tab.click("#more summary")
    expect(tab.locator("#more-curves")).to_contain_text("restart/reward")
    assert tab.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]


@pytest.mark.slow
def test_a_response_shows_its_rewards_its_hint_and_its_prefix(tmp_path, show):
    markup = "<img src=x onerror=alert(1)>"
    first = {"model": markup, "rule": "oppo", "hint": markup, "rewards": {markup: 0.5, "correct": None}, "prefix": 2}
    write_records(tmp_path, first | {"mask": [0, 0, 1, 1]}, {"hint": markup})
    tab = show(run_page(tmp_path).save(tmp_path / "one.html"))
    expect(tab.locator("#facts dd")).to_have_text([markup, "oppo (the paper's)"])
    expect(tab.locator("#hint")).to_have_text(markup)
    expect(tab.locator(".response header").first).to_contain_text(f"reward 1 ({markup} 0.5, correct n/a)")
    expect(tab.locator(".response header").first).to_contain_text("restarted after 2")
    expect(tab.locator(".prefix")).to_have_text(["a", "b"])

    write_records(tmp_path, first, {"hint": None})
    tab = show(run_page(tmp_path).save(tmp_path / "each.html"))
    expect(tab.locator("#hint")).to_be_hidden()
    expect(tab.locator(".own-hint")).to_have_text([f"Hint: {markup}", "Hint: None: the oracle was not asked."])
    assert json.dumps(markup) not in (tmp_path / "each.html").read_text()


@pytest.mark.slow
def test_a_rule_with_no_oracle_and_no_value_shows_its_steps_and_nothing_empty(tmp_path, show):
    rule = "<b>rules.py:Mine"
    record = {"rule": rule, "source": "none", "values": [None] * 5, "mask": [1, 1, 0, 1]}
    write_records(shaped_run(tmp_path), record | {"steps": [0, 0, -1, 2], "step_rewards": [0.5, None, -1]})
    tab = show(run_page(tmp_path).save(tmp_path / "page.html"))
    expect(tab.locator(".tokens")).to_have_text("step 1: +0.5abcstep 2: not gradedstep 3: -1d")
    expect(tab.locator(".response header")).to_have_text("#1✓ rightreward 13 tokens, and 1 struck through3 steps")
    expect(tab.locator("#masked-key")).to_be_visible()
    expect(tab.locator("#shade option")).to_have_text(["advantage"])
    expect(tab.locator("#meaning")).to_contain_text(f"under the rule {rule}:")
    assert not any(word in tab.locator("main").inner_text() for word in ("paper", "Oracle", "Hint", " n/a"))
    expect(tab.locator(".response svg .up")).to_have_count(1)
    expect(tab.locator(".response svg text")).to_have_count(0)
    tab.locator(".tokens span").last.hover()
    expect(tab.locator("#tip tr")).to_have_text(["tokenstepadvantage", "43+2"])

    write_records(
        shaped_run(tmp_path, credit="distill"), {"rule": "distill", "source": "teacher", "values": [None] * 5}
    )
    tab = show(run_page(tmp_path).save(tmp_path / "distill.html"))
    tab.select_option("#shade", "evidence")
    expect(tab.locator("#meaning")).to_contain_text("the teacher finds a token than the policy does")
    expect(tab.locator("#facts dt")).to_have_text(["Model", "Rule", "Teacher", "Rewards"])
    for absent in ("#hint", "#masked-key", "#step-key"):
        expect(tab.locator(absent)).to_be_hidden()


@pytest.mark.slow
def test_the_question_shows_and_not_the_example_before_it(tmp_path, show):
    example = "An example.\n" * 30 + "\n"
    named = {"prompt": f"{example}Other words.\n\nWhat is 2+2?", "question": "What is 2+2?"}
    write_records(tmp_path, named, {"prompt": f"{example}What is 3+3?", "group": 1})  # as releases wrote it
    tab = show(run_page(tmp_path).save(tmp_path / "page.html"))
    expect(tab.locator("#group option")).to_contain_text(["right · What is 2+2?", "right · What is 3+3?"])
    for question in ("What is 2+2?", "What is 3+3?"):
        expect(tab.locator("#question")).to_have_text(question)
        expect(tab.locator("#question")).to_be_in_viewport(ratio=0.9)
        expect(tab.locator("#prompt")).to_contain_text("An example.")
        tab.locator("#next").click(force=True)
