"""Step rewards: how a response is split, what each token gets, and what is refused."""

import statistics

import pytest
import torch
from datasets import Dataset
from hypothesis import given
from hypothesis import strategies as st
from transformers import AutoTokenizer
from trl.chat_template_utils import qwen3_chat_template

from oppo_trl import OPPOConfig, OPPOTrainer
from oppo_trl.credit.steps import step_advantages
from oppo_trl.errors import InputError
from oppo_trl.rollouts.steps import split_steps
from oppo_trl.runs.records import read_records
from tests.scripted import (
    MIXED,
    ONE_RIGHT,
    RIGHT,
    SETTINGS,
    TOKENIZER,
    WRONG,
    Script,
    assert_same_update,
    build,
    gradient_of,
    grpo_advantages,
    hand_gradient,
    update,
)
from tests.tiny import tiny_model, tiny_tokenizer

EOS = TOKENIZER.eos_token_id
LINES = [["a\n", "bb\n", "c"], ["aaa"], ["b\n", "?\n", "cc\n"], ["cc\n", "a"]]


def lined(*rewards):
    script = Script(*rewards)
    script.responses = [[[*TOKENIZER("".join(lines))["input_ids"], EOS] for lines in LINES]] * len(rewards)
    return script


def grade(text):
    return None if "?" in text else float(len(text.strip()))


def by_length(steps, **kwargs):
    return [[grade(text) for text in response] for response in steps]


async def by_length_later(steps, **kwargs):
    return by_length(steps)


def step_credit(i, discount, scaled=True):
    graded = [reward for response in by_length(LINES) for reward in response if reward is not None]
    spread = statistics.stdev(graded) + 1e-4 if scaled else 1
    z = [0 if grade(text) is None else (grade(text) - statistics.fmean(graded)) / spread for text in LINES[i]]
    sums = [sum(discount ** (j - step) * z[j] for j in range(step, len(z))) for step in range(len(z))]
    return [each for each, text in zip(sums, LINES[i], strict=True) for _ in text] + sums[-1:]


@pytest.mark.parametrize(
    ("credit", "discount", "func"),
    [("outcome", 0.0, by_length), ("outcome", 1.0, by_length_later), ("oppo", 0.5, by_length)],
)
def test_step_rewards_add_to_the_rules_credit_in_uniform_groups_too(tmp_path, credit, discount, func):
    script = lined(MIXED, WRONG, ONE_RIGHT, RIGHT)
    settings = {"credit": credit, "step_separator": "\n", "step_weight": 0.3, "step_discount": discount}
    trainer = build(tmp_path, script, trainer_kwargs={"step_reward_func": func}, credit_log_steps=1, **settings)
    expected = 0.3 * gradient_of(script, tiny_model(), lambda problem, i: step_credit(i, discount))
    if credit == "oppo":
        expected += hand_gradient(script, tiny_model())
    else:
        expected += gradient_of(script, tiny_model(), lambda p, i: grpo_advantages(script.rewards[p])[i])
    assert_same_update(update(trainer), expected)
    uniform = read_records(tmp_path / "credit_records/step-00000001.jsonl")[6]
    assert (uniform["steps"], uniform["step_rewards"]) == ([0, 0, 1, 1, 2, 2, 2, 2], [1, None, 2])
    assert uniform["advantages"] == pytest.approx([0.3 * each for each in step_credit(2, discount)], abs=1e-4)


def test_a_rollout_funcs_mask_makes_the_turns_and_dynamic_sampling_keeps_their_group(tmp_path):
    script, seen = Script(WRONG, RIGHT, tool_output=True), []

    def first_turn(steps, completion_ids, score, **kwargs):
        seen.extend(zip(steps, completion_ids, strict=True))
        return [[float(turn == 0) for turn in range(len(each))] for each in steps]

    settings = {
        "credit": "outcome",
        "scale_rewards": "none",
        "dynamic_sampling": True,
        "gradient_accumulation_steps": 2,
    }
    actual = update(build(tmp_path, script, trainer_kwargs={"step_reward_func": first_turn}, **settings))
    turns = [[[(t + 1) // 4 for t in range(len(ids))] for ids in group] for group in script.responses]
    counts = [[1 + len(ids) // 4 for ids in group] for group in script.responses]  # the mask is 1 0 0 1 1 0 0 1 1 …
    assert [len(steps) for steps, _ in seen] == counts[0] + counts[1]
    credit = lambda p, i: [(turn == 0) - 4 / sum(counts[p]) for turn in turns[p][i]]  # noqa: E731
    assert_same_update(actual, gradient_of(script, tiny_model(), credit))


@pytest.fixture(scope="module")
def gpt2():
    return AutoTokenizer.from_pretrained("distilbert/distilgpt2")


@pytest.mark.parametrize(
    ("tokens", "separator", "texts", "steps"),
    [
        (["a", "ĊĊ", "b", "Ċ", "<|endoftext|>"], "\n", ["a\n", "\n", "b\n"], [0, 0, 2, 2, 2]),
        (["a", "Ċ", "Ċ", "b", "Ċ", "c"], "\n\n", ["a\n\n", "b\nc"], [0, 0, 0, 1, 1, 1]),
        (["Hi", ".", "Ġthere", "."], ". ", ["Hi. ", "there."], [0, 0, 0, 1]),
        (["ã", "Ģ", "Ĥ", "t", "h", "e"], "。", ["。", "the"], [0, 0, 0, 1, 1, 1]),  # not how it would be tokenised
        (["<|endoftext|>"], "\n", [""], [0]),
    ],
)
def test_a_token_belongs_to_the_step_in_which_it_starts(gpt2, tokens, separator, texts, steps):
    ids = gpt2.convert_tokens_to_ids(tokens)
    found = split_steps(ids, torch.ones(len(ids), dtype=torch.bool), gpt2, separator, [gpt2.eos_token_id])
    assert (found.texts, found.of_token.tolist()) == (texts, steps)


@given(st.lists(st.lists(st.sampled_from([0.0, 1.0]), min_size=1, max_size=5), min_size=4, max_size=4), st.data())
def test_by_default_neither_padding_nor_splitting_raises_a_good_steps_credit(group, data):
    """A response adds steps that the grader accepts, beside a twin that does not. Their common steps stay level."""
    padded = list(group[0])
    places = list(range(len(padded)))
    for _ in range(data.draw(st.integers(1, 6))):
        at = data.draw(st.integers(0, len(padded)))
        padded.insert(at, 1.0)
        places = [place + (place >= at) for place in places]
    twin, longer, *_ = step_advantages([group[0], padded, *group[2:]], 4, OPPOConfig.step_discount, "group")
    assert [longer[place] for place in places] == pytest.approx(twin)


def test_summing_to_the_end_does_reward_padding():
    twin, longer, _ = step_advantages([[1.0], [1.0, 1.0, 1.0], [0.0]], 3, 1.0, "none")
    assert longer[0] == pytest.approx(3 * twin[0]) and twin[0] > 0


def test_scaling_over_the_batch_and_groups_with_equal_steps():
    found = step_advantages([[0.1, 0.1], [0.1], [1.0, None], [3.0]], 2, 0.0, "batch")
    spread = statistics.stdev([0.1, 0.1, 0.1, 1, 3]) + 1e-4
    assert found == [[0, 0], [0], [pytest.approx(-1 / spread), 0], [pytest.approx(1 / spread)]]


@pytest.mark.parametrize(
    ("third", "words"),
    [
        ([1.0, 0.0], r"gave 2 rewards for the 3 steps of response 2 of the batch, 'b\\n"),
        (1.0, "gave 1.0 for the 3 steps of response 2"),
        ([1.0, float("nan"), 0.0], "gave nan for step 1 of response 2"),
        ([float("inf"), 0, 0], "gave inf for step 0 of response 2"),
        ([1.0, 0.0, "good"], "gave 'good' for step 2 of response 2"),
    ],
)
def test_a_bad_result_names_the_response(tmp_path, third, words):
    func = lambda steps, **_: [third if i == 2 else each for i, each in enumerate(by_length(steps))]  # noqa: E731
    trainer = build(tmp_path, lined(*[MIXED] * 4), trainer_kwargs={"step_reward_func": func}, step_separator="\n")
    with pytest.raises(InputError, match=words):
        trainer.train()


class Lock:
    """It rewards each digit that is guessed right, and never empties its list."""

    def __init__(self):
        self.step_rewards = [99.0]

    def reset(self, **kwargs):
        return None

    def guess(self, digit: int) -> str:
        """Try a digit.

        Args:
            digit: The digit.
        """
        self.step_rewards.append(float(digit == 7))
        return "ok"


def call(name, digit):
    return f'<tool_call>\n{{"name": "{name}", "arguments": {{"digit": {digit}}}}}\n</tool_call>'


class Player(OPPOTrainer):
    EPISODES = [
        [call("guess", 7), call("guess", 1), "done"],
        [call("typo", 7), call("guess", 7) + "\n" + call("guess", 7), "done"],
        ["no"],
        [call("guess", 2), "done"],
    ]
    turn = 0

    def _generate_single_turn(self, prompt_ids, *args, **kwargs):
        texts = [episode[self.turn] for episode in self.EPISODES if len(episode) > self.turn]
        self.turn += 1
        return [[*TOKENIZER(text)["input_ids"], EOS] for text in texts], None, None


def test_an_environment_rewards_the_turn_whose_call_it_graded(tmp_path):
    tokenizer = tiny_tokenizer()
    tokenizer.chat_template = qwen3_chat_template
    settings = {"gradient_accumulation_steps": 1, "max_completion_length": 600, "credit_log_steps": 1}
    trainer = Player(
        tiny_model(max_position_embeddings=2048),
        lambda completions, **_: [0.0] * len(completions),
        OPPOConfig(str(tmp_path), credit="outcome", **SETTINGS | settings),
        Dataset.from_dict({"prompt": [[{"role": "user", "content": "Open it."}]]}),
        processing_class=tokenizer,
        environment_factory=Lock,
    )
    assert update(trainer).any()
    records = read_records(tmp_path / "credit_records/step-00000001.jsonl")
    assert [record["step_rewards"] for record in records] == [[1, 0, None], [None, 2, None], [None], [0, None]]
    for record, episode in zip(records, Player.EPISODES, strict=True):
        for step, text in enumerate(episode):
            own = [token for token, number in zip(record["tokens"], record["steps"], strict=True) if number == step]
            assert "".join(own) == text + "<|im_end|>"
