"""A QNode runs the operations that were queued in it, and ignores any other object without a word.

PennyLane is never imported here: if it has not been loaded, no QNode is running.
"""

import sys
from collections.abc import Callable
from typing import Any

from hgcore._errors import BackendError


def recorded(make: Callable[[], Any], maker: str) -> Any:
    """The operation that `make` returns; an error if a QNode is being built and would leave it out."""
    pennylane = sys.modules.get("pennylane")
    if pennylane is None:
        return make()
    queue = pennylane.QueuingManager.active_context()
    if _is_tracing(pennylane):
        operation = make()
        lost = not pennylane.math.is_abstract(operation)
    elif queue is not None:
        before = len(queue.queue)
        operation = make()
        lost = len(queue.queue) == before
    else:
        return make()
    if lost:
        raise BackendError(
            f"a {maker} is no PennyLane operation, so this QNode would run without it; "
            'build the block with backend="pennylane"'
        )
    return operation


def _is_tracing(pennylane: Any) -> bool:
    """With program capture there is no queue: JAX traces the function, and so any sum made inside it."""
    return bool(pennylane.capture.enabled() and pennylane.math.is_abstract(sys.modules["jax"].numpy.add(0, 0)))
