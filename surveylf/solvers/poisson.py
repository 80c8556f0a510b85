"""The Poisson likelihood of sparse counts that are linear in Φ, and its penalised objective."""

from dataclasses import dataclass
from functools import cached_property
from threading import Lock
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter

from surveylf.core.arrays import Array
from surveylf.core.last_answer import LastAnswer
from surveylf.core.threads import map_threads, one_blas_thread
from surveylf.solvers.penalty import Penalty
from surveylf.solvers.surface import GroupedSurface, SharedSurface, Surface
from surveylf.solvers.tiles import TiledMatrix

_CELLS_AT_ONCE = 256
_EM_STEPS = 10
_NEGLIGIBLE_INFORMATION = 1e-5


class LinearModel(Protocol):
    """Expected counts λ in the non-empty cells, linear in the coefficients Φ[i, j, k]."""

    @property
    def volume(self) -> Array:
        """The expected count in all cells, empty ones too, for a unit of each coefficient."""

    def expected_and_pull(
        self, phi: Array, weights: Array, background: Array
    ) -> tuple[Array, Array]:
        """λ + background, and Σ weights / (λ + background) · ∂λ/∂Φ."""

    def jacobian(self, cells: Array, scale: Array) -> tuple[int, Array]:
        """The first i that matters to `cells`, and scale × ∂λ/∂Φ[i:] for each, in float32."""


class FoldedModel(LinearModel, Protocol):
    """A model whose data fall into parts that can be held out in turn."""

    def by_fold(self, phi: Array, n: Array, background: Array) -> tuple[Array, Array]:
        """For each of some disjoint parts of the data, log likelihood and minus its gradient."""


@dataclass(frozen=True)
class CellSample:
    """Cells that stand in for all in the curvature. Those of a batch depend on the same few i."""

    batches: list[Array]
    weight: Array  # of every cell: one over its chance of being drawn


def sample_cells(n: Array, batch: Array, stratum: Array, size: int) -> CellSample:
    """About `size` cells. A stratum gets the square root of its stars, so rare kinds are kept."""
    root = np.sqrt(np.bincount(stratum, n))[stratum]
    low, high = 0.0, float(root.max())
    for _ in range(40):
        quota = 0.5 * (low + high)
        chance = np.minimum(quota * n / root, 1.0)
        low, high = (quota, high) if chance.sum() < size else (low, quota)
    weight = np.divide(1.0, chance, out=np.zeros(len(n)), where=chance > 0)
    order = np.lexsort((stratum, batch))
    running = np.floor(np.cumsum(chance[order]) + 0.5)
    drawn = order[np.diff(running, prepend=0.0) > 0]
    return CellSample(np.split(drawn, np.flatnonzero(np.diff(batch[drawn])) + 1), weight)


@dataclass(frozen=True)
class Likelihood:
    """Counts `n` against a model. A fixed `background` in each cell takes up the outliers."""

    model: LinearModel
    n: Array
    background: Array
    sample: CellSample

    def evaluate(self, phi: Array) -> tuple[float, Array, Array]:
        """Minus the log likelihood up to a constant, its gradient by Φ, and λ + background."""
        return self._last_evaluation.of(phi, self._evaluate)

    def _evaluate(self, phi: Array) -> tuple[float, Array, Array]:
        expected, pull = self.model.expected_and_pull(phi, self.n, self.background)
        volume = self.model.volume
        value = np.sum(volume * phi) - np.sum(self.n * np.log(expected))
        return float(value), volume - pull, expected

    @cached_property
    def sampled_n(self) -> Array:
        """The stars that each cell stands for in the curvature; zero if it was not drawn."""
        drawn, stars = np.concatenate(self.sample.batches), np.zeros(len(self.n))
        stars[drawn] = self.n[drawn] * self.sample.weight[drawn]
        return stars

    def information(self, surface: Surface, x: Array) -> TiledMatrix:
        """Σ n (∂log λ)(∂log λ)ᵀ over the sampled cells, by the surface's parameters."""
        # One fit often ends where the next, under another penalty, begins.
        return self._last_information.of(x, lambda x: self._information(surface, x)).copy()

    def weighted_rows(self, surface: Surface, x: Array) -> list[tuple[Array, Array]]:
        """For each batch of the sample, the parameters that matter, and √n ∂log λ by them."""

        def work_out(x: Array) -> list[tuple[Array, Array]]:
            expected = self.evaluate(surface.phi(x))[2]
            return map_threads(
                lambda batch: self._weighted_rows(surface, x, expected, batch), self.sample.batches
            )

        with one_blas_thread():
            return self._last_rows.of(x, work_out)

    @cached_property
    def _last_evaluation(self) -> LastAnswer[tuple[float, Array, Array]]:
        return LastAnswer()

    @cached_property
    def _last_rows(self) -> LastAnswer[list[tuple[Array, Array]]]:
        return LastAnswer()

    @cached_property
    def _last_information(self) -> LastAnswer[TiledMatrix]:
        return LastAnswer()

    def _information(self, surface: Surface, x: Array) -> TiledMatrix:
        matrix, lock = TiledMatrix(surface.tiles), Lock()

        def add(batch: tuple[Array, Array]) -> None:
            parameters, rows = batch
            block = rows.T @ rows
            with lock:
                matrix.add_block(parameters, block)

        with one_blas_thread():
            map_threads(add, self.weighted_rows(surface, x))
        return matrix

    def _weighted_rows(
        self, surface: Surface, x: Array, expected: Array, batch: Array
    ) -> tuple[Array, Array]:
        pieces = []
        for start in range(0, len(batch), _CELLS_AT_ONCE):
            cells = batch[start : start + _CELLS_AT_ONCE]
            first, by_phi = self.model.jacobian(
                cells, np.sqrt(self.sampled_n[cells]) / expected[cells]
            )
            if by_phi.size:
                parameters, values = surface.pull_back_rows(x, first, by_phi)
                telling = np.einsum("ij,ij->j", values, values) > _NEGLIGIBLE_INFORMATION
                pieces.append((start, parameters[telling], values[:, telling]))
        kept = np.unique(np.concatenate([np.empty(0, int), *(piece[1] for piece in pieces)]))
        rows = np.zeros((len(batch), len(kept)), dtype=np.float32, order="F")
        for start, parameters, values in pieces:
            rows[start : start + len(values), np.searchsorted(kept, parameters)] = values
        return kept, rows


class PenalisedLikelihood:
    """The objective for `newton.minimise`, by the parameters of a surface."""

    is_anchored = False
    """Whether anything but the counts holds the surface in its place along j."""

    def __init__(self, likelihood: Likelihood, surface: Surface, penalty: Penalty) -> None:
        self.likelihood, self.surface, self.penalty = likelihood, surface, penalty

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        phi = self.surface.phi(x)
        misfit, by_phi, _ = self.likelihood.evaluate(phi)
        roughness, gradient = self.penalty.value_and_gradient(x)
        gradient += self.surface.pull_back(x, by_phi * phi)
        return misfit + roughness, gradient

    def curvature(self, x: Array) -> Any:
        """A `TiledMatrix`, or a plain array if the surface has one tile."""
        matrix = self.likelihood.information(self.surface, x)
        matrix.add_sparse(self.stiffness(x))
        return matrix if len(self.surface.tiles) > 1 else matrix.dense()

    def stiffness(self, x: Array) -> sparse.csr_array:
        """The part of the curvature that is not information from the counts."""
        phi = self.surface.phi(x)
        pull = self.surface.pull_back(x, self.likelihood.evaluate(phi)[1] * phi)
        # Where the data push a level down, exp(level) itself is the main curvature.
        push = np.maximum(pull, 0.0) * self.surface.is_level
        return sparse.csr_array(self.penalty.curvature(x) + sparse.diags_array(push))


def first_guess(likelihood: Likelihood, surface: SharedSurface | GroupedSurface) -> Array:
    """Equal shares, and levels from a few EM steps that begin with as many stars at every node."""
    x = np.zeros(surface.size)
    shares = surface.shares(x)
    volume = surface.by_level(likelihood.model.volume * shares).reshape(-1, *surface.shape[:2])
    seen = np.array([np.median(own[own > 0]) for own in volume])[:, None, None]
    total = np.minimum(1.0 / (volume + 1e-3 * seen), 3.0 / seen)
    total *= likelihood.n.sum() / np.sum(total * volume)
    for _ in range(_EM_STEPS):
        x[: surface.levels] = np.log(total).ravel()
        phi = surface.phi(x)
        stars = surface.by_level((likelihood.model.volume - likelihood.evaluate(phi)[1]) * phi)
        # The fraction of a star keeps nodes that no cell sees finite.
        total = (np.maximum(stars, 0.0).reshape(total.shape) + 1e-3) / (volume + 1.5e-3 / total)
    x[: surface.levels] = gaussian_filter(np.log(total), (0, 0.7, 0.7)).ravel()
    return x
