"""Changes to TRL's and transformers' objects. Each lasts only as long as the call that needs it."""

import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from transformers import AttentionInterface, AttentionMaskInterface


@contextmanager
def overriding(trainer: object, **attributes: Any) -> Iterator[None]:
    """Set attributes of any object for the length of one call. A method set so comes before a subclass's too."""
    own = {name: value for name, value in vars(trainer).items() if name in attributes}
    vars(trainer).update(attributes)
    try:
        yield
    finally:
        for name in attributes:
            del vars(trainer)[name]
        vars(trainer).update(own)


@contextmanager
def wrapping_masks(implementation: str, wrapper: Callable[..., Any]) -> Iterator[None]:
    """Have transformers build the masks of one attention implementation by `wrapper(build, ...)`."""
    build = AttentionMaskInterface().get(implementation)
    if build is None:
        yield
        return
    AttentionMaskInterface.register(implementation, partial(wrapper, build))
    try:
        yield
    finally:
        AttentionMaskInterface.register(implementation, build)


class AttentionWrapper:
    """Has every model's attention called as `wrapper(attention, ...)`, for as long as some pass needs that.

    Eager attention is each model's own function and has no entry to register, so the look-up itself is wrapped.
    """

    def __init__(self, wrapper: Callable[..., Any]) -> None:
        self._wrapper, self._users = wrapper, 0
        self._lock = threading.RLock()  # autograd's threads free a pass, and so release it
        self._look_up: Any = None

    def hold(self, owner: object) -> Callable[[], Any]:
        """Wrap attention until the returned function is called or `owner` is freed, whichever comes first."""
        with self._lock:
            if not self._users:
                look_up = self._look_up = AttentionInterface.get_interface
                AttentionInterface.get_interface = lambda *args, **kw: partial(self._wrapper, look_up(*args, **kw))
            self._users += 1
        return weakref.finalize(owner, self._release)

    def _release(self) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                AttentionInterface.get_interface = self._look_up
