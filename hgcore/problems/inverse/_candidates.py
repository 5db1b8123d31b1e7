"""The frames worth trying for a density, cheapest first."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from hgcore._errors import TooLargeError
from hgcore.frames._polynomial import PolynomialFrame
from hgcore.problems.inverse._frames import fit_frame, fixed_frame, orderings
from hgcore.problems.inverse._importance import ImportanceSampler
from hgcore.problems.inverse._modes import LaplaceFit, find_modes, influences
from hgcore.problems.inverse._surrogate import fit_surrogate
from hgcore.problems.inverse._target import Target
from hgcore.problems.inverse._track import Track
from hgcore.solvers._refinement import Settings

MAX_ACTIVE = 100
_MAX_DEGREE = 26
_COVERED_MODES = 8
_REACH = 4


class Candidates:
    def __init__(self, target: Target, settings: Settings) -> None:
        self.target, self._settings = target, settings
        self._covering: PolynomialFrame | None = None

    @cached_property
    def modes(self) -> list[LaplaceFit]:
        if self.target.size > MAX_ACTIVE:
            raise TooLargeError(
                f"the model is nonlinear in {self.target.size} directions, and the solver takes {MAX_ACTIVE}; "
                'use a sampler, or frame = "prior" with a cutoff to build or count its circuit'
            )
        return find_modes(self.target)

    @cached_property
    def weighty_modes(self) -> list[LaplaceFit]:
        """Those whose absence would show at the tolerance."""
        floor = np.log(self._settings.tolerance / 30)
        return [mode for mode, effect in zip(self.modes, influences(self.modes), strict=True) if effect > floor]

    @cached_property
    def sampler(self) -> ImportanceSampler:
        return ImportanceSampler(self.target, self.modes)

    @cached_property
    def _neighbours(self) -> np.ndarray:
        return self.target.neighbours()

    @cached_property
    def _orders(self) -> list[list[int]]:
        return orderings(self._neighbours)

    def first(self) -> PolynomialFrame:
        name = self._settings.frame
        if name in ("none", "prior"):
            return fixed_frame(self.target, name)
        frame = next(self._bent(), None) if name == "polynomial" else None
        frame = frame or fit_frame(self.target, self.modes[0], self._neighbours, self._orders[0], 1)
        assert frame is not None
        return frame

    def others(self) -> Iterator[PolynomialFrame]:
        """Fitted only when asked for, so that an easy problem fits one frame."""
        name = self._settings.frame
        if name in ("none", "prior"):
            return
        if name != "affine":
            bent = self._bent()
            if name == "polynomial":
                next(bent, None)
            yield from bent
        if name != "polynomial" and (spread := self._spread()) and (self.target.size <= 6 or len(self.modes) > 1):
            yield PolynomialFrame.of_gaussian("affine", spread.center, spread.root, self._orders[0])
        if name != "polynomial" and 1 < len(self.weighty_modes) <= _COVERED_MODES:
            self._covering = self._cover(self.weighty_modes)
            yield self._covering

    def _bent(self) -> Iterator[PolynomialFrame]:
        target = self.target
        # Several modes on one ridge are straightened only by a fit that starts around them all.
        starts = [self.modes[0], self._spread() if len(self.weighty_modes) > 1 else None]
        for degree in (2, 3) if 6 * (target.degree or 1) <= _MAX_DEGREE else (2,):
            for order in self._orders:
                fits = [fit_frame(target, start, self._neighbours, order, degree) for start in starts if start]
                found = [frame for frame in fits if frame]
                yield from found[:1]
                yield from (frame for frame in found[1:] if abs(frame.log_jacobian - found[0].log_jacobian) > 0.02)

    def _spread(self) -> LaplaceFit | None:
        """The Gaussian with the survey's moments, unless too few points carry them."""
        mean, factor = self.sampler.survey.moments()
        root = PolynomialFrame.of_gaussian("", mean, factor).linear / np.sqrt(2)
        return LaplaceFit(mean, root) if (np.diag(root) > 1e-8 * np.abs(root).max(axis=1)).all() else None

    def _cover(self, modes: list[LaplaceFit]) -> PolynomialFrame:
        """Reaches the modes in position while it resolves each in momentum: their geometric mean."""
        local = np.hstack([mode.root for mode in modes]) / np.sqrt(len(modes))
        unit = PolynomialFrame.of_gaussian("", modes[0].center, local).linear / np.sqrt(2)
        white = np.linalg.solve(unit, np.array([mode.center - modes[0].center for mode in modes]).T)
        axes = np.linalg.svd(white - white.mean(axis=1, keepdims=True))[0]
        low, high = (axes.T @ white).min(axis=1), (axes.T @ white).max(axis=1)
        center = modes[0].center + unit @ axes @ (low + high) / 2
        return PolynomialFrame.of_gaussian(
            "affine", center, unit @ axes * np.sqrt(1 + (high - low) / 2 / _REACH), self._orders[0]
        )

    def track(self, frame: PolynomialFrame) -> Track:
        target, modes = self.target, self.weighty_modes if frame is self._covering else []
        given = self._settings.cutoff is not None
        if target.degree is not None:
            return Track(frame, target.assembled(target.composed(frame.images()), frame.images()), None, modes, given)
        sample = self.sampler.sample(frame, np.zeros(target.size), np.eye(target.size) * 0.7)
        surrogate = fit_surrogate(target, frame, sample, self._settings.tolerance / 8)
        return Track(frame, surrogate.potential, surrogate, modes, given)
