"""The versions of TRL that we support, and what the older ones lack."""

from typing import Any

import trl
from packaging.version import Version
from trl import chat_template_utils

from ..errors import InputError

OLDEST = "1.17.1"  # before it, sampling returns other values, although every name and signature is the same
INSTALLED = Version(Version(trl.__version__).base_version)

if Version(OLDEST) > INSTALLED:
    raise ImportError(f"oppo-trl needs TRL {OLDEST} or later, and {trl.__version__} is installed. Upgrade trl.")

from trl.trainer.utils import add_fused_lm_head as add_fused_lm_head  # noqa: E402


def require_trl(version: str, feature: str) -> None:
    if Version(version) > INSTALLED:
        raise InputError(f"{feature} needs TRL {version} or later, and {trl.__version__} is installed. Upgrade trl.")


def get_chat_template_end_of_turn_token_id(processing_class: Any, chat_template: str | None = None) -> int | None:
    """The token that ends a chat's turn, which TRL adds to the stop tokens. None where an older TRL adds none."""
    find = getattr(chat_template_utils, "get_chat_template_end_of_turn_token_id", None)
    return None if find is None else find(processing_class, chat_template=chat_template)
