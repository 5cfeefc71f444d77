"""One module per `oppo-trl` command, each with a `main(argv)`."""

import logging

# peft imports bitsandbytes, which on some processors complains of a kernel that only 4-bit weights use. That happens
# while a command is imported, before it knows its options, so the complaint is held back here.
_BITSANDBYTES = logging.getLogger("bitsandbytes.backends.cpu.ops")
_held: list[logging.LogRecord] = []


def _hold_4bit_complaint(record: logging.LogRecord) -> bool:
    if is_held := "gemm_4bit_forward" in str(record.msg):
        _held.append(record)
    return not is_held


def show_4bit_complaint() -> None:
    _BITSANDBYTES.removeFilter(_hold_4bit_complaint)
    while _held:
        _BITSANDBYTES.handle(_held.pop())


_BITSANDBYTES.addFilter(_hold_4bit_complaint)
