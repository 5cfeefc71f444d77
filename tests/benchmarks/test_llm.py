import pytest
import torch
from datasets import Dataset
from transformers import GenerationConfig

from benchmarks.llm.contrast import use_contrast
from benchmarks.llm.doubt import DoubtCredit
from benchmarks.llm.sampling import generate
from benchmarks.llm.table import table
from benchmarks.llm.tasks import TASKS, is_right
from benchmarks.llm.training import correct
from oppo_trl import OPPOConfig, OPPOTrainer
from oppo_trl.credit import Outcomes
from oppo_trl.prompts import encode_prompt
from tests import reference
from tests.scripted import SETTINGS, TOKENIZER, assert_same_update, update
from tests.tiny import tiny_model, tiny_tokenizer


@pytest.mark.parametrize("name", TASKS)
def test_a_tasks_steps_are_right_and_its_test_problems_are_unseen(name):
    test, train = (TASKS[name].problems(50, split) for split in ("test", "train"))
    assert not {row["prompt"][-1]["content"] for row in test} & {row["prompt"][-1]["content"] for row in train}
    for row in test:
        *steps, _ = row["solution"].splitlines()
        for left, right in (step.split("=") for step in steps):
            assert sum(map(int, left.replace("-", " -").replace("+", " ").split())) == int(right)
        assert right == row["answer"] and is_right(row["solution"], right) and is_right(row["words"], right)


def test_shared_rows_sample_what_one_plain_pass_for_each_token_does():
    model, prompts = tiny_model().eval(), [[5, 6, 7]] * 6 + [[9]] * 6
    with torch.no_grad():
        model.lm_head.weight *= 30  # so that responses agree for a while, and then part
    ids = torch.tensor([[0] * (4 - len(prompt)) + prompt for prompt in prompts])
    torch.manual_seed(0)
    sampled = generate(model, ids, ids.ne(0).long(), GenerationConfig(max_new_tokens=6, eos_token_id=1, pad_token_id=0))

    torch.manual_seed(0)
    rows = [list(prompt) for prompt in prompts]
    for _ in range(6):
        for row, draw in zip(rows, 1 - torch.rand(len(rows)), strict=True):
            row.append(int((model(torch.tensor([row])).logits[0, -1].softmax(-1).cumsum(-1) < draw).sum()))
    assert sampled[:, 4:].tolist() == [row[-6:] for row in rows]
    assert len({tuple(row) for row in rows}) > 2 and len({tuple(row[:-5]) for row in rows}) < len(rows)


def test_doubt_blames_the_first_unlikely_trained_token_of_a_wrong_response():
    log_probs = torch.tensor([[-0.1, -2.0, -3.0], [-0.1, -2.0, -3.0], [-5.0, -0.5, -1.5], [-0.1, -0.1, -0.1]])
    mask = torch.ones(4, 3).bool()
    mask[2, 0] = False
    rewards = torch.tensor([1.0, 0, 0, 0])
    outcomes = Outcomes(rewards, rewards, torch.tensor([1.0, -1, 0, 0]), 2, log_probs)
    assert DoubtCredit().live(outcomes).all()
    found = DoubtCredit()(torch.zeros(4, 3), mask, outcomes).advantages
    assert found.tolist() == [[1, 1, 1], [-1, -3, -1], [0, 0, -2], [0, 0, 0]]


def test_the_contrast_moves_grpos_advantage_by_a_right_sibling_against_a_wrong_one(tmp_path):
    texts = [r"\boxed{9}", r"\boxed{8}", r"\boxed{7}", r"\boxed{7}"]
    responses = [[*TOKENIZER.encode(text), TOKENIZER.eos_token_id] for text in texts]
    asked = lambda hint="": [{"role": "user", "content": "Sum?" + hint}]  # noqa: E731
    args = OPPOConfig(str(tmp_path), **SETTINGS | {"gradient_accumulation_steps": 1})
    data = Dataset.from_list([{"prompt": asked(), "answer": "9"}])
    trainer = OPPOTrainer(tiny_model(), correct, args, data, processing_class=tiny_tokenizer())
    trainer._generate_single_turn = lambda *args: (responses, None, None)
    use_contrast(trainer)
    model = tiny_model().eval()

    def scores(ids, sibling=None):
        return reference.log_probs(
            model, encode_prompt(TOKENIZER, asked(f"\nA right response:\n{sibling}" if sibling else "")), ids
        )

    loss = -0.75 / 0.5001 * scores(responses[0]).mean() / 4  # it has no right sibling
    for ids, wrong in zip(responses[1:], [texts[2], texts[1], texts[1]], strict=True):
        contrast = (scores(ids, texts[0]) - scores(ids, wrong)).detach()
        loss = loss + 0.25 / 0.5001 * ((1 - contrast.tanh() / 2) * scores(ids)).mean() / 4
    assert_same_update(update(trainer), torch.cat([g.flatten() for g in torch.autograd.grad(loss, model.parameters())]))


def test_the_table_pairs_runs_by_seed_with_grpo_at_its_best_rate():
    def run(method, seed, end, rate=0.1):
        checks = [{"score": 0.1, "seconds": 1}, {"score": end, "seconds": 2}]
        fixed = {"task": "t", "learning_rate": rate, "start": 0.05, "reward": [0, 0.5]}
        return {"method": method, "seed": seed, "checks": checks} | fixed

    runs = [run("doubt", 1, 0.33), run("doubt", 0, 0.21), run("grpo", 0, 0.19)]
    runs += [run("grpo", 0, 0.2, 0.2), run("grpo", 1, 0.3, 0.2), run("grpo", 2, 0.0, 0.2)]
    # Gains of 1 and 3 points have a standard error of 1, and t is 12.7 at one degree of freedom.
    assert table(runs).splitlines()[-1] == (
        "| t (5.0) | doubt | 0.1 | 2 | 10.0 ± 0.0 | 27.0 ± 76.2 | -15.0 ± 63.5 | +2.0 ± 12.7 | 0.0 → 50.0 | 2 |"
    )
