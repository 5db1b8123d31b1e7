"""Which kind a task is of."""

from hgcore.algorithms._general import Linear, Stepped
from hgcore.algorithms._kinds import Decay, GroundState, Kind, Unitary
from hgcore.algorithms._levels import Levels
from hgcore.algorithms._task import Task

# The first that applies is taken.
KINDS: tuple[type[Kind], ...] = (Levels, GroundState, Unitary, Decay, Linear, Stepped)


def kind_of(task: Task) -> Kind:
    return next(kind(task) for kind in KINDS if kind.applies(task))
