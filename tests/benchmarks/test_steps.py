"""The lake: its rules by hand, and its shared rows against each episode by itself."""

import pytest
import torch

from benchmarks.steps import hooks, lake
from tests import reference


def test_an_episode_by_hand():
    episode = lake.Episode("SFH/HFF/FFG")
    assert "".join(episode.observe()) == "\n00 wall hole ice wall:"
    for word in (" up", " right", " left", "nonsense", " right", " down"):
        episode.play(word)
    assert (episode.rewards, episode.over, episode.success) == ([-1, 1, -1, -1, 1, 1], True, 0)  # out of turns
    fallen, arrived = lake.Episode("SFH/HFF/FFG"), lake.Episode("SF/HG")
    fallen.play(" down")
    for word in (" right", " down"):
        arrived.play(word)
    assert (fallen.rewards, fallen.over, arrived.rewards, arrived.success) == ([-1], True, [1, 1], 1)
    assert not {*lake.maps(4, "test", 50)} & {*lake.maps(4, "train", 200)}


def test_shared_rows_play_with_the_probabilities_of_a_plain_pass(monkeypatch):
    model, tokenizer = hooks._toy(0).values()
    drawn, multinomial = [], torch.Tensor.multinomial
    monkeypatch.setattr(
        torch.Tensor, "multinomial", lambda chances, n: drawn.append(chances) or multinomial(chances, n)
    )
    played = lake.play(model, tokenizer, ":", ["SFF/FFF/FFG"] * 6 + ["SHF/FFF/FFG"] * 6)
    for turn, chances in enumerate(drawn):
        going = [ids[: 9 * turn + 9] for ids in played["completion_ids"] if len(ids) > 9 * turn]
        for ids, row in zip(going, chances, strict=True):
            plain = reference.log_probs(model, played["prompt_ids"][0], ids)[-1].exp().item()
            assert row[ids[-1]].item() == pytest.approx(plain, abs=1e-5)
    assert len(drawn) == 6 and [sum(mask) for mask in played["env_mask"]] == [*map(len, played["turn_rewards"])]
