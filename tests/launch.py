"""Run `accelerate launch` on the CPU with a file of accelerate_configs/, and leave no process behind."""

import os
import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import yaml

ROOT = Path(__file__).parents[1]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def kill_tree(process):
    """SIGKILL a process and all that it started. torchrun's ranks leave its process group, so killpg misses them."""
    if process.poll() is None:
        parent = psutil.Process(process.pid)
        for member in [*parent.children(recursive=True), parent]:
            with suppress(psutil.NoSuchProcess):
                member.kill()
    process.wait()


@contextmanager
def started(config_name, script, *args, output, launcher_args=(), env=None):
    """The running launcher, which writes to the open file `output`. Leaving the block kills whatever is left of it.

    Under DeepSpeed the script must leave `use_cpu` off.
    """
    config = ROOT / "accelerate_configs" / f"{config_name.removesuffix('.yaml')}.yaml"
    kind = yaml.safe_load(config.read_text())["distributed_type"]
    environment = os.environ | {
        "OMP_NUM_THREADS": "1",
        "CUDA_VISIBLE_DEVICES": "",
        "DS_ACCELERATOR": "cpu",
        "ACCELERATE_USE_CPU": str(kind != "DEEPSPEED"),
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "PYTHONPATH": str(ROOT),
        # DeepSpeed looks for ninja on the PATH.
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
    }
    command = [sys.executable, "-m", "accelerate.commands.launch", "--config_file", config]
    command += ["--main_process_ip", "127.0.0.1", "--main_process_port", free_port(), *launcher_args, script, *args]
    process = subprocess.Popen(
        [str(part) for part in command], cwd=ROOT, env=environment | (env or {}), stdout=output, stderr=output
    )
    try:
        yield process
    finally:
        kill_tree(process)


def launch(config_name, script, *args, timeout, launcher_args=(), env=None):
    """The CompletedProcess, with all output in `stdout`. A run that outlasts `timeout` seconds fails the test."""
    with tempfile.TemporaryFile("w+", errors="replace") as output:
        with started(config_name, script, *args, output=output, launcher_args=launcher_args, env=env) as process:
            with suppress(subprocess.TimeoutExpired):
                process.wait(timeout)
            finished = process.poll() is not None
        output.seek(0)
        text = output.read()
    assert finished, f"{config_name} was still running after {timeout} s. Its last output:\n{text[-5000:]}"
    return subprocess.CompletedProcess(process.args, process.returncode, stdout=text, stderr="")
