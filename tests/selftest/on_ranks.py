"""For a launcher: a sound selftest, then the command with a fault on the second rank alone."""

import os
import sys
from pathlib import Path

import pytest
import torch
from peft import LoraConfig
from torch.distributed.fsdp import MixedPrecisionPolicy

from oppo_trl import OPPOConfig
from oppo_trl.cli import main
from oppo_trl.passes import precision
from oppo_trl.passes.attention import DeferredMask
from oppo_trl.selftest.run import selftest
from tests.examples.fsdp_on_cpu import allow_fsdp
from tests.scripted import PLAIN
from tests.selftest.test_selftest import FLOAT16, SMALL, wrap


def doubles_the_gradient(attend, *args, **kwargs):
    output = attend(*args, **kwargs)
    return 2 * output - output.detach()


def try_rounding(model, folder, rank):
    """The float16 oracle in bfloat16 training, and then with FSDP2 left to cast each layer's input."""
    args = OPPOConfig("unused", **SMALL | FLOAT16 | PLAIN)
    with pytest.MonkeyPatch.context() as patch:
        # What accelerate gives FSDP2 under `--bf16`. A process can set its mixed precision only once.
        policy = MixedPrecisionPolicy(param_dtype=torch.bfloat16, reduce_dtype=torch.float32)
        change = lambda shard, *args, **kwargs: shard(*args, **kwargs | {"mp_policy": policy})  # noqa: E731
        wrap(patch, torch.distributed.fsdp, "fully_shard", change)
        (folder / f"float16-{rank}.txt").write_text(str(selftest(model, args)))
        patch.setattr(precision, "_stop_rounding", lambda *args: None)
        (folder / f"rounded-{rank}.txt").write_text(str(selftest(model, args)))


if __name__ == "__main__":
    if not torch.cuda.is_available():
        allow_fsdp()
    folder, rank = Path(sys.argv[1]), os.environ["RANK"]
    model = str(folder / "model")
    args = OPPOConfig("unused", credit="value", teacher_model_name_or_path=model, **SMALL)
    findings = selftest(model, args, peft_config=LoraConfig(r=4, task_type="CAUSAL_LM"))
    (folder / f"sound-{rank}.txt").write_text(str(findings))
    if os.environ.get("ACCELERATE_USE_FSDP") == "true":
        try_rounding(model, folder, rank)
    if rank == "1":
        wrap(pytest.MonkeyPatch(), DeferredMask, "attend", doubles_the_gradient)
    main(["selftest", "--model_name_or_path", model, *(f"--{name}={value}" for name, value in SMALL.items())])
