"""Equation (1) of docs/method.md: the linear map from Φ to counts, kept as its factors."""

import math
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from surveylf.core.arrays import Array
from surveylf.core.geometry import distance_pc
from surveylf.core.last_answer import LastAnswer
from surveylf.core.threads import map_threads, thread_count
from surveylf.dust.model import Dust
from surveylf.galaxy.distribution import DistributionFunction
from surveylf.kernel import loops
from surveylf.kernel.alignment import CACHE_LINE, aligned_zeros, padded
from surveylf.kernel.basis import Basis, shell_volumes
from surveylf.kernel.layout import CellLayout
from surveylf.kernel.marginals import Marginals, sum_all_cells
from surveylf.kernel.parallaxes import Astrometry, parallax_chances
from surveylf.kernel.photometry import photometric_filters
from surveylf.kernel.proper_motions import ProperMotions
from surveylf.kernel.volumes import densities_along, pixel_volumes, spread_dust

_MANY_EXTINCTIONS = 20


class Kernel:
    """λ(cell) = S · Σ chance(μ bin | pixel, r, k) · volume(pixel, A, r, k) · seen(m, c, A, r, k).

    Only `seen` depends on Φ. One product costs about cells × distances × components. Arrays over
    cells follow the order of `layout.n`. The share of a cell's motions that the selection keeps is
    left out of its λ, since that only adds a constant to the log likelihood. Totals include it.
    """

    def __init__(
        self,
        layout: CellLayout,
        basis: Basis,
        components: Sequence[DistributionFunction],
        dust: Dust,
        astrometry: Astrometry | None = None,
    ) -> None:
        self.layout, self.basis = layout, basis
        edges = layout.counts.grid.mag_edges
        self.moduli = basis.moduli(edges[0], edges[-1])
        self._take_dust(dust)
        self._take_astrometry(astrometry or Astrometry())
        self._take_components(components)
        self._take_chances()
        self._assemble()

    def varied(
        self,
        *,
        components: Sequence[DistributionFunction] | None = None,
        dust: Dust | None = None,
        astrometry: Astrometry | None = None,
        same_motions: bool = False,
    ) -> "Kernel":
        """A kernel with the factors that are given made anew, and the others shared.

        With `same_motions`, a new factor on the errors acts on the parallaxes alone.
        """
        new = copy(self)
        if dust is not None:
            new._take_dust(dust)
        if astrometry is not None:
            new._take_astrometry(astrometry)
        if components is not None:
            new._take_components(components)
        is_blurred = new.astrometry.error_factor != self.astrometry.error_factor
        if components is not None or (is_blurred and not same_motions):
            new._take_chances()
        new._assemble()
        return new

    @property
    def _width(self) -> int:
        return padded(len(self.moduli) * self.basis.components)

    def _take_dust(self, dust: Dust) -> None:
        counts, distances = self.layout.counts, distance_pc(self.moduli)
        self._spread = spread_dust(
            self.layout.sightlines, counts.exposure.coverage, distances, dust
        )
        self._filters = photometric_filters(
            counts, self.basis, dust, self.moduli[0], self._spread.extinctions
        )

    def _take_astrometry(self, astrometry: Astrometry) -> None:
        self.astrometry, self.pm_error = astrometry, astrometry.error_factor * self.layout.pm_error
        self._by_parallax = parallax_chances(
            self.layout.counts, self.moduli, self.basis.abs_mag.step, astrometry
        )

    def _take_components(self, components: Sequence[DistributionFunction]) -> None:
        sightlines, distances = self.layout.sightlines, distance_pc(self.moduli)
        self.components = components
        self.density = densities_along(sightlines, distances, components)
        self.motions = ProperMotions(
            sightlines, distances, components, self.density, self.layout.counts.grid.pm_edges
        )

    def _take_chances(self) -> None:
        layout, (pixels, classes) = self.layout, self.pm_error.shape
        self._chances = aligned_zeros((len(layout.rows.l), self._width))
        self._kept: Array | None = None
        """The chance of a motion that is kept, as (magnitude, pixel, 1, distance × component)."""
        if layout.kept_motions:
            self._kept = np.ones((len(layout.error_class), pixels, 1, self._width), np.float32)

        def fill(slots: Array) -> None:
            for slot in slots:
                for block, error in enumerate(self.pm_error[slot], start=slot * classes):
                    rows = slice(layout.block_starts[block], layout.block_starts[block + 1])
                    self.motions.fill(slot, error, layout.rows.at(rows), self._chances[rows])
                for mags, own, rectangles, shares in layout.kept_motions.get(slot, ()):
                    assert self._kept is not None
                    chances = aligned_zeros((len(shares), self._width))
                    self.motions.fill(slot, self.pm_error[slot, own], rectangles, chances)
                    self._kept[mags, slot] = shares @ chances

        map_threads(fill, np.array_split(np.arange(pixels), 4 * thread_count()))

    def _assemble(self) -> None:
        layout, shells = self.layout, shell_volumes(self.moduli, self.basis.abs_mag.step)
        volumes = pixel_volumes(self._spread, self.density, shells)
        self._spans = _nonzero_spans(volumes.sum(axis=0))
        by_parallax = aligned_zeros((len(self._by_parallax), self._width))
        repeated = np.repeat(self._by_parallax, self.basis.components, axis=1)
        by_parallax[:, : repeated.shape[1]] = repeated
        self.cells: loops.Cells = loops.Cells(
            layout.group_starts,
            layout.group_pixel,
            layout.group_bin,
            layout.completeness[layout.group_pixel, layout.group_bin],
            layout.group,
            layout.row,
            self._chances,
            volumes,
            _nonzero_spans(volumes),
            layout.parallax_row,
            by_parallax,
            _nonzero_spans(by_parallax),
        )
        threads, bins = thread_count(), layout.completeness.shape[1]
        self._bin_shares = [np.arange(first, bins, threads) for first in range(threads)]
        self._seen_shape = (bins, *volumes.shape[1:])
        self._last_seen: LastAnswer[Array] = LastAnswer()
        vars(self).pop("volume", None)

    @cached_property
    def volume(self) -> Array:
        """The expected count in all cells for a unit of each coefficient."""
        return self._observe_transposed(self._exposed(slice(None)))

    def expected(self, phi: Array) -> Array:
        """λ in the non-empty cells."""
        nothing = np.zeros(len(self.layout.n))
        return self._sweep(self.cells, self.seen(phi), nothing, nothing, transpose=False)[0]

    def expected_and_pull(
        self, phi: Array, weights: Array, background: Array
    ) -> tuple[Array, Array]:
        """λ + background, and Σ weights / (λ + background) · ∂λ/∂Φ."""
        seen = self.seen(phi)
        expected, backs = self._sweep(self.cells, seen, weights, background, transpose=True)
        for other in backs[1:]:
            backs[0] += other
        return expected, self._observe_transposed(backs[0])

    def by_fold(self, phi: Array, n: Array, background: Array) -> tuple[Array, Array]:
        """For each of the layout's folds, the log likelihood and minus its gradient by Φ."""
        layout, seen, expected = self.layout, self.seen(phi), np.empty(len(n))

        def of_fold(fold: tuple[slice, Array]) -> tuple[float, Array]:
            (pixels, bins), scratch = fold, aligned_zeros((2, seen.shape[-1]))
            groups = np.arange(*np.searchsorted(layout.group_pixel, [pixels.start, pixels.stop]))
            groups = groups[bins[layout.group_bin[groups]]]
            back, exposed = aligned_zeros(self._seen_shape), self._exposed(pixels)
            exposed[~bins] = 0.0
            loops.sweep_cells(
                self.cells, groups, seen, n, background, expected, back, True, scratch
            )
            cells = np.isin(layout.group, groups, kind="table")
            in_all = np.einsum("bei,bei->b", exposed, seen).sum(dtype=float)
            total = n[cells] @ np.log(expected[cells]) - in_all
            return total, self._transposed_in(np.arange(len(bins)), exposed - back).astype(float)

        totals, gradients = zip(*map_threads(of_fold, layout.folds), strict=True)
        return np.array(totals), np.array(gradients)

    def stars_by_distance(self, phi: Array) -> Array:
        """The expected count in all cells, as (shell, component)."""
        shape = (len(self.moduli), self.basis.components)
        stars = np.einsum("bei,bei->i", self._exposed(slice(None)), self.seen(phi))
        return stars[: math.prod(shape)].reshape(shape).astype(float)

    def stars_by_bin(self, phi: Array) -> Array:
        """The expected count in all cells, as (pixel, magnitude × colour)."""
        return self._in_bins(self.cells.volumes, self.seen(phi))

    def dust_slopes(self, phi: Array, shares: Array) -> Iterator[tuple[Array, Array]]:
        """The derivatives of `expected` and `stars_by_bin` by the logarithm of parts of the dust.

        `shares[part, pixel, shell]` is the share of the extinction that each part causes.
        """
        extinctions = self._spread.extinctions.astype(np.float32)
        seen = self._observe_everywhere(phi)
        slope = np.gradient(seen, extinctions, axis=1) * extinctions[:, None]
        return (self._weighted(slope, share[..., None]) for share in shares)

    def density_slopes(self, phi: Array, weights: Array) -> Iterator[tuple[Array, Array]]:
        """The same for changes in the log of the density by weights[part, shell, component]."""
        seen = self.seen(phi)
        return (self._weighted(seen, weight[None]) for weight in weights)

    def _weighted(self, seen: Array, weight: Array) -> tuple[Array, Array]:
        shape = (len(weight), len(self.moduli), self.basis.components)
        wide = np.zeros((len(weight), 1, self._width), dtype=np.float32)
        wide[:, 0, : shape[1] * shape[2]] = np.broadcast_to(weight, shape).reshape(len(weight), -1)
        cells = self.cells._replace(volumes=self.cells.volumes * wide)
        nothing = np.zeros(len(self.layout.n))
        in_cells = self._sweep(cells, seen, nothing, nothing, transpose=False)[0]
        return in_cells, self._in_bins(cells.volumes, seen)

    def stars_by_sightline(self, phi: Array, a_v: Array) -> Array:
        """The expected count along each sightline behind a_v[..., sightline, shell].

        The completeness, and the share of motions that is kept, are the means of all pixels.
        """
        nodes, shells = self._spread.extinctions, len(self.moduli)
        seen = self._observe_everywhere(phi)
        if self._kept is not None:
            seen *= np.repeat(self._kept.mean(axis=1), len(seen) // len(self._kept), axis=0)
        seen = np.tensordot(self.layout.completeness.mean(axis=0).astype(np.float32), seen, 1)
        seen = seen[:, : shells * self.basis.components].reshape(len(nodes), shells, -1)
        volumes = shell_volumes(self.moduli, self.basis.abs_mag.step)
        stars = np.zeros(a_v.shape[:-1])
        for shell, volume in enumerate(volumes):
            for own, density in zip(seen[:, shell].T, self.density[:, shell].T, strict=True):
                stars += volume * density * np.interp(a_v[..., shell], nodes, own)
        return stars * self.layout.sightlines.area

    def _in_bins(self, volumes: Array, seen: Array) -> Array:
        stars = [
            kept @ seen[bins].reshape(-1, kept.shape[1]).T
            for bins, kept in self._kept_volumes(volumes, slice(None))
        ]
        return np.hstack(stars) * self.layout.completeness

    def _kept_volumes(self, volumes: Array, pixels: slice) -> Iterator[tuple[slice, Array]]:
        """Runs of photometric bins, each with the volumes whose stars' motions are kept."""
        own, colours = volumes[pixels], self.layout.counts.grid.shape[4]
        if self._kept is None:
            yield slice(None), own.reshape(len(own), -1)
            return
        for mag, kept in enumerate(self._kept):
            bins = slice(mag * colours, (mag + 1) * colours)
            yield bins, (own * kept[pixels]).reshape(len(own), -1)

    def jacobian(self, cells: Array, scale: Array) -> tuple[int, Array]:
        """The first colour node that matters to `cells`, and scale × ∂λ/∂Φ from there on."""
        first, stop = loops.colour_window(self.cells, self._filters, cells)
        _, mags, components = self.basis.shape
        rows = np.zeros((len(cells), stop - first, mags * components), dtype=np.float32)
        loops.jacobian_rows(self.cells, self._filters, components, cells, scale, first, rows)
        return first, rows.reshape(len(cells), -1, mags, components)

    def marginals(self, phi: Array) -> Marginals:
        seen, shape = self.seen(phi), (len(self.moduli), self.basis.components)
        found = sum_all_cells(self.layout, self.cells, self.motions, self.pm_error, seen, shape)
        if self.layout.counts.grid.parallax_edges is None:
            return found
        mags = self.layout.counts.grid.shape[3]
        stars = np.einsum("bei,bei->bi", self._exposed(slice(None)), seen)
        stars = stars.reshape(mags, -1, self._width).sum(axis=1, dtype=float)
        by_parallax = self.cells.by_parallax.reshape(mags, -1, self._width)
        return replace(found, mag_parallax=np.einsum("mi,mpi->mp", stars, by_parallax))

    def _exposed(self, pixels: slice) -> Array:
        """Volume times completeness, summed over pixels, in the shape of `seen`."""
        completeness = self.layout.completeness[pixels].T.astype(np.float32)
        exposed = np.empty((len(completeness), self.cells.volumes[0].size), np.float32)
        for bins, volumes in self._kept_volumes(self.cells.volumes, pixels):
            np.matmul(completeness[bins], volumes, out=exposed[bins])
        return exposed.reshape(self._seen_shape)

    def seen(self, phi: Array) -> Array:
        """Stars per pc³ in each (magnitude × colour, extinction, distance × component)."""
        return self._last_seen.of(phi, lambda phi: self._observe_within(self._spans, phi))

    def _observe_everywhere(self, phi: Array) -> Array:
        """Also behind dust that no part of the sky has at that distance."""
        return self._observe_within(np.tile([0, self._width], (len(self._spans), 1)), phi)

    def _observe_within(self, spans: Array, phi: Array) -> Array:
        flat = np.ascontiguousarray(phi.reshape(len(phi), -1), dtype=np.float32)
        seen, components = aligned_zeros(self._seen_shape), self.basis.components
        map_threads(
            lambda bins: loops.observe(self._filters, spans, components, flat, bins, seen),
            self._bin_shares,
        )
        return seen

    def _observe_transposed(self, seen: Array) -> Array:
        parts = map_threads(lambda bins: self._transposed_in(bins, seen), self._bin_shares)
        return np.sum(parts, axis=0, dtype=float)

    def _transposed_in(self, bins: Array, seen: Array) -> Array:
        colours, mags, components = self.basis.shape
        phi = np.zeros((colours, mags * components), dtype=np.float32)
        loops.observe_transposed(self._filters, self._spans, components, seen, bins, phi)
        return phi.reshape(self.basis.shape)

    def _sweep(
        self, cells: loops.Cells, seen: Array, weights: Array, background: Array, transpose: bool
    ) -> tuple[Array, list[Array]]:
        expected = np.empty(len(weights))

        def share(groups: Array) -> Array:
            back = aligned_zeros(self._seen_shape if transpose else (0, 0, 0))
            scratch = aligned_zeros((2, seen.shape[-1]))
            loops.sweep_cells(
                cells, groups, seen, weights, background, expected, back, transpose, scratch
            )
            return back

        return expected, map_threads(share, self.layout.group_shares)


def kernel_bytes(layout: CellLayout, basis: Basis) -> float:
    """Roughly the memory that a kernel takes while it is built and used."""
    grid = layout.counts.grid
    width = len(basis.moduli(grid.mag_edges[0], grid.mag_edges[-1])) * basis.components
    pixels, bins = layout.completeness.shape
    by_extinction = pixels + bins * (thread_count() + 1)
    sightlines, patches = len(layout.sightlines.area), layout.sightlines.pixel_starts[-1]
    per_width = 4 * (len(layout.rows.l) + _MANY_EXTINCTIONS * by_extinction)
    return width * (per_width + 24 * sightlines + 100 * patches) + 100 * len(layout.n)


def _nonzero_spans(volumes: Array) -> Array:
    """Start and stop, along the last axis, of the whole cache lines that hold every volume."""
    nonzero = volumes.reshape(*volumes.shape[:-1], -1, CACHE_LINE).max(axis=-1) > 0
    stop = nonzero.shape[-1] - nonzero[..., ::-1].argmax(axis=-1)
    return CACHE_LINE * np.stack([nonzero.argmax(axis=-1), stop * nonzero.any(axis=-1)], axis=-1)
