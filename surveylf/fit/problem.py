"""Counts, assumptions and their kernel, set up as a penalised likelihood."""

from copy import copy
from dataclasses import replace

import numpy as np

from surveylf.binning.counts import Counts
from surveylf.core import progress
from surveylf.core.arrays import Array
from surveylf.core.memory import require_memory
from surveylf.fit.assumptions import Assumptions
from surveylf.fit.prior import Prior, typical_colour_step
from surveylf.fit.quasars import Quasars
from surveylf.fit.settings import FitSettings
from surveylf.galaxy.models import distribution_functions
from surveylf.galaxy.parameters import Galaxy
from surveylf.kernel.basis import Basis
from surveylf.kernel.kernel import Kernel, kernel_bytes
from surveylf.kernel.layout import CellLayout
from surveylf.solvers.newton import Factorised, Solution, factorise, minimise
from surveylf.solvers.poisson import CellSample, Likelihood, PenalisedLikelihood, sample_cells
from surveylf.solvers.posterior import Posterior
from surveylf.solvers.splines import SplineAxis

_BRIGHTEST_ABS_MAG = -5.0
_FAINTEST_ABS_MAG = 17.0
_NEAREST_USEFUL_MODULUS = -2.0
_FARTHEST_MODULUS = {False: 18.5, True: 21.0}  # 50 and 160 kpc: for a local and a whole Galaxy
_SAMPLED_CELLS = (10_000, 60_000)
_MATRICES_IN_MEMORY = 4
_COLOURS_TIED = 0.6  # mag
_SEQUENCE_WIDTH_MAG = 0.05  # in colour
_ROUGH_TOLERANCE = 5.0
# With very many stars, nodes that the sampled cells miss ask for huge steps and stall the rest.
_MANY_STARS = 2e6
_UNDAMPED_GRADIENT = 30.0
# Set so that intervals cover the truth 68% of the time on mocks.
_CAUTIOUS_SMOOTHING = 1 / 4
_CAUTIOUS_TIES = 1 / 4
# Rounding in the kernel blurs the log likelihood by about this much for each star.
_ROUNDING_PER_STAR = 2e-8


class Problem:
    """One kernel, which serves fits with any penalty."""

    def __init__(self, layout: CellLayout, assumptions: Assumptions, settings: FitSettings) -> None:
        self.layout, self.assumptions, self.settings = layout, assumptions, settings
        self.basis = choose_basis(layout.counts, assumptions.galaxy, settings)
        self._prior = Prior(
            self.basis, layout.counts.grid, assumptions.galaxy, layout.counts.photometry
        )
        self.surface = self._prior.surface
        tied = self.surface.size * min(
            _COLOURS_TIED / (self.basis.colour.step * self.basis.colour.size), 1
        )
        require_memory(
            2 * kernel_bytes(layout, self.basis)
            + _MATRICES_IN_MEMORY * 8 * self.surface.size * tied,
            f"A fit of {self.surface.size:,} parameters to {len(layout.n):,} cells",
            "Raise fit.abs_mag_step or fit.colour_step, or bin with a lower grid.nside or "
            "grid.pm_bins.",
        )
        with progress.task("Building the kernel"):
            components = distribution_functions(assumptions.galaxy, assumptions.model)
            self.kernel = Kernel(
                layout, self.basis, components, assumptions.dust, assumptions.zero_point_mas
            )
        grid = layout.counts.grid
        in_group = np.bincount(layout.group, layout.n)[layout.group]
        self._outliers = (
            settings.outlier_fraction * in_group / (grid.shape[1] ** 2 * grid.parallax_bins)
        )
        self.likelihood = Likelihood(self.kernel, layout.n, self._outliers, _sample(layout))
        self.quasars = Quasars(layout, assumptions.zero_point_mas)
        self.quasar_numbers = np.zeros(layout.completeness.shape[1])

    def with_quasars(self, x: Array) -> "Problem":
        """The same problem with the quasars that the stars of a fit leave room for."""
        new = copy(self)
        new.quasar_numbers = self.quasars.fit(
            self.kernel.expected(self.surface.phi(x)) + self._outliers
        )
        background = self._outliers + self.quasars.in_cells(new.quasar_numbers)
        new.likelihood = replace(self.likelihood, background=background)
        return new

    def under(self, assumptions: Assumptions) -> "Problem":
        """The same problem with other numbers in its assumptions."""
        new, old, components = copy(self), self.assumptions, None
        if assumptions.galaxy is not old.galaxy:
            components = distribution_functions(assumptions.galaxy, assumptions.model)
        keys = ("dust_map", "dust_factor", "foreground_mag")
        is_same = all(getattr(assumptions, key) == getattr(old, key) for key in keys)
        dust = None if is_same else assumptions.dust
        new.kernel = self.kernel.varied(densities=components, motions=components, dust=dust)
        new.assumptions, new.likelihood = assumptions, replace(self.likelihood, model=new.kernel)
        return new

    def objective(self, smoothing: float, guide: Array | None) -> PenalisedLikelihood:
        penalty = self._prior.penalty(smoothing, guide)
        return PenalisedLikelihood(self.likelihood, self.surface, penalty)

    def solve(
        self,
        objective: PenalisedLikelihood,
        start: Array,
        rough_steps: int | None = None,
        first: Factorised | None = None,
    ) -> Solution:
        """To convergence or, for a fit that only leads to another, in at most `rough_steps`."""
        settings, stars = self.settings, self.layout.n.sum()
        tolerance = _ROUGH_TOLERANCE if rough_steps else settings.tolerance
        with progress.task("Fitting") as advance:
            return minimise(
                objective,
                start,
                tolerance=max(tolerance, _ROUNDING_PER_STAR * stars),
                max_steps=min(rough_steps or settings.max_steps, settings.max_steps),
                undamped_gradient=_UNDAMPED_GRADIENT if stars > _MANY_STARS else np.inf,
                on_step=advance,
                first=None if stars > _MANY_STARS else first,
            )

    def fit(
        self,
        objective: PenalisedLikelihood,
        start: Array,
        rough_steps: int | None = None,
        first: Factorised | None = None,
    ) -> Posterior:
        solution = self.solve(objective, start, rough_steps, first)
        # Unless it converged, its factor dates from before its last steps.
        return (
            Posterior(objective, solution) if solution.converged else _afresh(objective, solution)
        )

    def cautious(self, x: Array, smoothing: float, guide: Array) -> Factorised:
        """The curvature at a solution under a weaker penalty, for error bars.

        A real HR diagram is much sharper than the penalty that steadies a fit supposes. Errors
        that trusted that penalty would leave out the bias that it causes.
        """
        penalty = self._prior.penalty(smoothing * _CAUTIOUS_SMOOTHING, guide, _CAUTIOUS_TIES)
        return factorise(PenalisedLikelihood(self.likelihood, self.surface, penalty).curvature(x))


def _afresh(objective: PenalisedLikelihood, solution: Solution) -> Posterior:
    factor = factorise(objective.curvature(solution.x))
    return Posterior(objective, replace(solution, factor=factor, factored_at=solution.x))


def choose_basis(counts: Counts, galaxy: Galaxy, settings: FitSettings) -> Basis:
    grid = counts.grid
    faintest = min(grid.mag_edges[-1] - _NEAREST_USEFUL_MODULUS, _FAINTEST_ABS_MAG)
    bright, faint = settings.abs_mag_range or (_BRIGHTEST_ABS_MAG, faintest)
    colour_step = typical_colour_step(grid)
    if galaxy.is_whole and grid.parallax_edges is not None:
        # Parallaxes set the groups' sequences apart, and a blurred one would take the next's stars.
        colour_step = float(np.clip(_SEQUENCE_WIDTH_MAG, 0.7 * colour_step, colour_step))
    colour_step = settings.colour_step or colour_step
    return Basis(
        SplineAxis.covering(grid.colour_edges[1], grid.colour_edges[-2], colour_step),
        SplineAxis.covering(bright, faint, settings.abs_mag_step),
        len(galaxy.components),
        _FARTHEST_MODULUS[galaxy.is_whole],
    )


def _sample(layout: CellLayout) -> CellSample:
    """Strata of colour and reduced proper motion, which set the rare nearby dwarfs apart."""
    counts, order = layout.counts, layout.order
    edges = counts.grid.pm_edges
    speed = np.minimum(np.abs(edges[1:]), np.abs(edges[:-1]))
    motion = np.hypot(speed[counts.pm_l[order]], speed[counts.pm_b[order]]) + np.diff(edges).min()
    reduced = np.floor(counts.grid.mag_edges[counts.mag[order]] + 5 * np.log10(motion))
    rank, colour = (reduced - reduced.min()).astype(int), counts.colour[order].astype(int)
    size = int(np.clip(len(order) // 25, *_SAMPLED_CELLS))
    return sample_cells(layout.n, colour, colour * (rank.max() + 1) + rank, size)
