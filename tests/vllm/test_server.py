"""Server mode, as far as a CPU goes: everything but the transfer of weights, which runs over NCCL."""

import os
import subprocess
import sys
import time
from contextlib import suppress
from urllib.request import urlopen

import pytest

from tests.launch import free_port, kill_tree
from tests.vllm.by_hand import TOLERANCE, distance, kept_by_dynamic_sampling, make_trainer, record, step_by_hand

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def server_url(vllm_model, tmp_path_factory):
    port, log = free_port(), tmp_path_factory.mktemp("server") / "log"
    command = [sys.executable, "-m", "vllm.entrypoints.openai.api_server", "--model", vllm_model]
    command += ["--host", "127.0.0.1", "--port", str(port), "--weight-transfer-config", '{"backend": "nccl"}']
    command += ["--logprobs-mode", "processed_logprobs", "--max-model-len", "128", "--gpu-memory-utilization", "0.1"]
    command += ["--enforce-eager", "--distributed-executor-backend", "uni", "--kv-cache-memory-bytes", str(2**25)]
    with log.open("w") as output:
        server = subprocess.Popen(command, env=os.environ | {"VLLM_SERVER_DEV_MODE": "1"}, stdout=output, stderr=output)
    try:
        url, deadline = f"http://127.0.0.1:{port}", time.monotonic() + 600
        while True:
            with suppress(OSError), urlopen(f"{url}/health", timeout=5):
                break
            assert server.poll() is None and time.monotonic() < deadline, log.read_text()[-5000:]
            time.sleep(1)
        yield url
    finally:
        kill_tree(server)


def test_trl_refuses_to_send_weights_from_a_cpu(vllm_model, tmp_path, server_url):
    with pytest.raises(NotImplementedError, match="needs a CUDA device"):
        make_trainer(vllm_model, tmp_path, vllm_mode="server", vllm_server_base_url=server_url)


def test_a_first_step_from_the_servers_rollouts(vllm_model, tmp_path, server_url, monkeypatch):
    # Before the first step the server already has the policy's weights, so the transfer can be left out.
    for method in ["init_communicator", "update_named_params"]:
        monkeypatch.setattr(f"trl.generation.vllm_client.VLLMClient.{method}", lambda *args, **kwargs: None)
    trainer = make_trainer(
        vllm_model, tmp_path, vllm_mode="server", vllm_server_base_url=server_url, dynamic_sampling=True
    )
    rollouts = record(trainer)
    trainer.train()
    assert distance(trainer, step_by_hand(vllm_model, kept_by_dynamic_sampling(rollouts))) < TOLERANCE
