import threading

import pytest
from huggingface_hub import constants

from tests.tiny import save_tiny
from tests.train.common import write_rows
from tests.train.loopback_hub import WRITE_TOKEN, LoopbackHub


@pytest.fixture(scope="session")
def sources(tmp_path_factory):
    """The options that name a tiny model and its problems."""
    folder = tmp_path_factory.mktemp("sources")
    return {"model_name_or_path": save_tiny(folder / "base"), "dataset_name": write_rows(folder / "problems.jsonl")}


@pytest.fixture
def hub(monkeypatch, tmp_path):
    """A loopback Hub, which this process and any that it starts take for the real one, with a made-up token."""
    server = LoopbackHub()
    threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.02}, daemon=True).start()
    no_token = str(tmp_path / "no-token")
    for name, value in {
        "HF_ENDPOINT": server.url,
        "HF_TOKEN": WRITE_TOKEN,
        "HF_TOKEN_PATH": no_token,
        "HF_HUB_DISABLE_XET": "1",
    }.items():
        monkeypatch.setenv(name, value)
    monkeypatch.delenv("HUGGING_FACE_HUB_TOKEN", raising=False)
    # This process has read its environment already.
    monkeypatch.setattr(constants, "ENDPOINT", server.url)
    monkeypatch.setattr(constants, "HF_TOKEN_PATH", no_token)
    monkeypatch.setattr(constants, "HF_HUB_DISABLE_XET", True)
    yield server
    server.gate.set()
    server.shutdown()
    server.server_close()
