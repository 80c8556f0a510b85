"""Counts, assumptions and their kernels, set up as a penalised likelihood."""

import logging
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from surveylf.binning.counts import Counts
from surveylf.core import progress, thresholds
from surveylf.core.arrays import Array
from surveylf.core.geometry import distance_pc
from surveylf.core.memory import require_memory
from surveylf.fit.assumptions import Assumptions
from surveylf.fit.prior import DiagramPrior, colour_unit_of
from surveylf.fit.samples import Sample, Samples
from surveylf.fit.sequences import SequencePrior
from surveylf.fit.settings import FitSettings
from surveylf.galaxy.parameters import Galaxy
from surveylf.kernel.basis import Basis
from surveylf.kernel.kernel import kernel_bytes
from surveylf.kernel.layout import CellLayout
from surveylf.solvers.newton import Factorised, factorise, minimise
from surveylf.solvers.penalty import Penalty
from surveylf.solvers.poisson import Likelihood, PenalisedLikelihood, first_guess
from surveylf.solvers.posterior import Posterior
from surveylf.solvers.splines import SplineAxis

_BRIGHTEST_ABS_MAG = -5.0
_FAINTEST_ABS_MAG = 17.0
_NEAREST_USEFUL_MODULUS = -2.0
_FARTHEST_MODULUS = {False: 18.5, True: 21.0}  # 50 and 160 kpc: for a local and a whole Galaxy
_MATRICES_IN_MEMORY = 4
_COLOURS_TIED = 0.6  # mag
_SEQUENCE_WIDTH_MAG = 0.05  # in colour
_ROUGH_TOLERANCE = 5.0
# With very many stars, nodes that the sampled cells miss ask for huge steps and stall the rest.
_MANY_STARS = 2e6
_UNDAMPED_GRADIENT = 30.0
# Rounding in the kernel blurs the log likelihood by about this much for each star.
_ROUNDING_PER_STAR = 2e-8


class Problem:
    """The kernels of some samples, which serve fits with any strength of the penalty."""

    def __init__(
        self, layouts: Sequence[CellLayout], assumptions: Assumptions, settings: FitSettings
    ) -> None:
        self.layouts, self.assumptions, self.settings = layouts, assumptions, settings
        self.counts = [layout.counts for layout in layouts]
        self.parallaxes = any(one.grid.parallax_edges is not None for one in self.counts)
        self.stars = float(sum(layout.n.sum() for layout in layouts))
        self.overdispersion = 1.0 + self.stars / thresholds.STARS_AT_WHICH_FLAWS_SHOW
        """How much less the counts say of the Galaxy's numbers than their noise alone implies."""
        galaxy, sun_abs_mag = assumptions.galaxy, self.counts[0].photometry.sun_abs_mag
        self.basis = choose_basis(self.counts, galaxy, settings)
        unit = colour_unit_of(*_colour_range(self.counts))
        self.prior = (
            SequencePrior(
                self.basis, galaxy, sun_abs_mag, unit, self.overdispersion**0.5, self.parallaxes
            )
            if galaxy.is_whole
            else DiagramPrior(self.basis, galaxy, sun_abs_mag, unit, self.parallaxes)
        )
        self.surface = self.prior.surface
        self.pilot: Array | None = None
        """The log of a first fit's HR diagram, along whose sequences a local fit smooths."""
        self._firmness, self._penalties = 1.0, dict[float, Penalty]()
        self._require_memory()

    @cached_property
    def samples(self) -> Samples:
        given, outliers = self.assumptions, self.settings.outlier_fraction
        with progress.task("Building the kernel"):
            return Samples([Sample.of(one, self.basis, given, outliers) for one in self.layouts])

    @cached_property
    def likelihood(self) -> Likelihood:
        return self.samples.likelihood()

    def _require_memory(self) -> None:
        span = self.basis.colour.step * self.basis.colour.size
        tied = self.surface.size * min(_COLOURS_TIED / span, 1)
        cells = sum(len(layout.n) for layout in self.layouts)
        require_memory(
            2 * sum(kernel_bytes(layout, self.basis) for layout in self.layouts)
            + _MATRICES_IN_MEMORY * 8 * self.surface.size * tied,
            f"A fit of {self.surface.size:,} parameters to {cells:,} cells",
            "Raise fit.abs_mag_step or fit.colour_step, or bin with a lower grid.nside or "
            "grid.pm_bins.",
        )

    def _without_kernels(self) -> "Problem":
        new = copy(self)
        for name in ("samples", "likelihood"):
            vars(new).pop(name, None)
        return new

    def with_quasars(self, x: Array) -> "Problem":
        """The same problem with the quasars that the stars of a fit leave room for."""
        new = self._without_kernels()
        new.samples = Samples([one.with_quasars(self.surface.phi(x)) for one in self.samples])
        return new

    def under(self, assumptions: Assumptions) -> "Problem":
        """The same problem with other numbers in its assumptions."""
        new = self._without_kernels()
        new.assumptions = assumptions
        new.samples = Samples([one.under(assumptions, self.assumptions) for one in self.samples])
        return new

    def on_sky(self, layouts: Sequence[CellLayout]) -> "Problem":
        """The same problem and prior, with other pixels of its counts."""
        new = self._without_kernels()
        new.layouts, new.stars = layouts, float(sum(layout.n.sum() for layout in layouts))
        return new

    def with_firmness(self, factor: float) -> "Problem":
        """With this factor on the whole penalty of a whole Galaxy."""
        new = copy(self)
        new._firmness = factor
        return new

    def with_pilot(self, pilot: Array | None) -> "Problem":
        new = copy(self)
        new.pilot = pilot
        return new

    def with_pilot_from(self, x: Array) -> "Problem":
        """With the penalty laid along the sequences of a fit, if it is one that needs a pilot."""
        prior = self.prior
        return self.with_pilot(prior.surface.level(x)) if isinstance(prior, DiagramPrior) else self

    def shifted(self, nodes: Array) -> "Problem":
        """With the pilot moved in M as the HR diagram is, so that it sets no distance scale."""
        if self.pilot is None:
            return self
        return self.with_pilot(ndimage.shift(self.pilot, (0, 0, nodes[0]), mode="nearest"))

    def share_beyond_local_reach(self, phi: Array) -> float:
        """Of the expected stars, those that lie farther away than a local model is meant for."""
        stars = np.vstack([one.kernel.stars_by_distance(phi) for one in self.samples])
        moduli = np.concatenate([one.kernel.moduli for one in self.samples])
        return float(stars[distance_pc(moduli) > thresholds.LOCAL_REACH_PC].sum() / stars.sum())

    def start(self) -> Array:
        if isinstance(self.prior, SequencePrior):
            return self.prior.start(self.likelihood)
        return first_guess(self.likelihood, self.prior.surface)

    def objective(self, smoothing: float) -> PenalisedLikelihood:
        return PenalisedLikelihood(self.likelihood, self.surface, self._penalty(smoothing))

    def _penalty(self, smoothing: float, ties: float = 1.0) -> Penalty:
        if isinstance(self.prior, SequencePrior):
            if smoothing not in self._penalties:
                self._penalties[smoothing] = self.prior.penalty(smoothing)
            return self._penalties[smoothing].times(self._firmness)
        return self.prior.penalty(smoothing, self.pilot, ties)

    def fit(
        self,
        objective: PenalisedLikelihood,
        start: Array,
        rough_steps: int | None = None,
        first: Factorised | None = None,
    ) -> Posterior:
        """To convergence or, for a fit that only leads to another, in at most `rough_steps`."""
        settings, is_large = self.settings, self.stars > _MANY_STARS
        tolerance = _ROUGH_TOLERANCE if rough_steps else settings.tolerance
        with progress.task("Fitting", level=logging.DEBUG) as advance:
            solution = minimise(
                objective,
                start,
                tolerance=max(tolerance, _ROUNDING_PER_STAR * self.stars),
                max_steps=min(rough_steps or settings.max_steps, settings.max_steps),
                undamped_gradient=_UNDAMPED_GRADIENT if is_large else np.inf,
                on_step=advance,
                first=None if is_large else first,
                confirm=not rough_steps,
            )
        if solution.converged and not rough_steps:
            # The last steps gained less than the tolerance, and would cost the errors a new matrix.
            solution = replace(solution, x=solution.factored_at)
        return Posterior(objective, solution)

    def error_curvature(self, x: Array, smoothing: float) -> Factorised:
        """The curvature at a solution under a weaker penalty, for error bars.

        A real HR diagram is much sharper than the penalty that steadies a fit supposes. Errors
        that trusted that penalty would leave out the bias that it causes.
        """
        penalty = self._penalty(
            smoothing * thresholds.PENALTY_FOR_ERRORS, thresholds.PENALTY_FOR_ERRORS
        )
        return factorise(PenalisedLikelihood(self.likelihood, self.surface, penalty).curvature(x))


def choose_basis(counts: Sequence[Counts], galaxy: Galaxy, settings: FitSettings) -> Basis:
    limit = max(one.grid.mag_edges[-1] for one in counts)
    faintest = min(limit - _NEAREST_USEFUL_MODULUS, _FAINTEST_ABS_MAG)
    bright, faint = settings.abs_mag_range or (_BRIGHTEST_ABS_MAG, faintest)
    colour_step = colour_unit_of(*_colour_range(counts))
    if galaxy.is_whole and any(one.grid.parallax_edges is not None for one in counts):
        # Parallaxes set the groups' sequences apart, and a blurred one would take the next's stars.
        colour_step = float(np.clip(_SEQUENCE_WIDTH_MAG, 0.7 * colour_step, colour_step))
    return Basis(
        SplineAxis.covering(*_colour_range(counts), settings.colour_step or colour_step),
        SplineAxis.covering(bright, faint, settings.abs_mag_step),
        len(galaxy.components),
        _FARTHEST_MODULUS[galaxy.is_whole],
    )


def _colour_range(counts: Sequence[Counts]) -> tuple[float, float]:
    edges = np.concatenate([one.grid.colour_edges[1:-1] for one in counts])
    return float(edges.min()), float(edges.max())
