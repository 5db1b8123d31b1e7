"""A density as its user stated it: the joint density, and what ties its coordinates to names and to data."""

from collections.abc import Callable
from dataclasses import dataclass

from hgcore._checks import Array
from hgcore.models._graph import Graph
from hgcore.models._joint import Joint
from hgcore.problems.posterior._reduction import Reduction


@dataclass(frozen=True, eq=False)
class Observed:
    """One set of data with its likelihood.

    Attributes:
        family: "normal", "lognormal", "student-t", "poisson" or "binomial".
        predictions: From the inputs of the joint density's terms to the model's value for each datum, and then a
            second number for each: its `std`, or for a binomial its trials. For a Poisson count that is 1.
        residuals: For correlated normal noise, from the same inputs to the whitened residuals; otherwise None.
        dof: For a Student t, from the same inputs to each datum's degrees of freedom.
        label: Names datum k as its user would find it.
        name: Of the data, for plots.
        abscissa: The name and values of the one column that the model depends on, if there is just one.
        curve: From the same inputs to the model on an even grid over the range of the abscissa, if that can be had.
    """

    family: str
    values: Array
    predictions: Graph
    label: Callable[[int], str]
    name: str = "data"
    residuals: Graph | None = None
    dof: Graph | None = None
    abscissa: tuple[str, Array] | None = None
    curve: Graph | None = None


@dataclass(frozen=True, eq=False)
class Statement:
    """Without a `reduction`, the joint density's parameters are the user's own, in order.

    With one, the prior is a Gaussian of constant mean and spread. The coordinates and the parameters of the joint
    density are then both the reduction's y, and the user's parameters follow from them.

    Attributes:
        modes: The number of the user's parameters.
        names: Theirs; None for `u[0]`, `u[1]`, ...
        unreduced: Gives the same statement with one coordinate for each of the user's parameters.
    """

    joint: Joint
    modes: int
    names: list[str] | None
    reduction: Reduction | None = None
    unreduced: Callable[[], "Statement"] | None = None
    observations: tuple[Observed, ...] = ()
    notes: tuple[str, ...] = ()
