"""Hinted prompts, scoring, the teacher and tokenizer alignment."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .evidence import Oracle

__all__ = ["Oracle"]


def __getattr__(name: str) -> Any:
    # On first use, so that reading a credit log needs `token_bytes` but neither torch nor TRL.
    if name != "Oracle":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return import_module(".evidence", __name__).Oracle
