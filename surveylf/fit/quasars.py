"""Sources that do not move and lie evenly over the sky: quasars, and compact galaxies.

A fit would take them for halo giants. Their number is free in each bin of magnitude and colour.
"""

import numpy as np
from scipy.special import ndtr

from surveylf.core.arrays import Array
from surveylf.kernel.layout import CellLayout
from surveylf.kernel.marginals import Marginals
from surveylf.kernel.parallaxes import parallax_chances

_BRIGHTEST_MAG = 14.0
_FAR_MODULUS = 30.0
_LEAST_CHANCE = 1e-6
_STEPS = 100
# In log likelihood. Without it, noise would give quasars to half of the bins.
_LEAST_EVIDENCE = 2.0


class Quasars:
    """Counts in every cell, for a number of quasars in each (magnitude × colour) bin."""

    def __init__(self, layout: CellLayout, zero_point_mas: float) -> None:
        self._layout, counts, sightlines = layout, layout.counts, layout.sightlines
        _, _, _, mags, colours = counts.grid.shape
        exposure = (
            layout.completeness * np.bincount(sightlines.pixel_slot, sightlines.area)[:, None]
        )
        self._share = exposure / np.maximum(exposure.sum(axis=0), 1e-300)
        self._share *= np.repeat(counts.grid.mag_edges[1:] > _BRIGHTEST_MAG, colours)
        errors = np.maximum(counts.pm_error()[sightlines.pixels], 1e-6)
        self._by_motion = np.diff(ndtr(counts.grid.pm_edges / errors[..., None]))  # (pixel, mag, μ)
        by_parallax = parallax_chances(counts, np.array([_FAR_MODULUS]), 1.0, zero_point_mas)[:, 0]
        self._by_parallax = by_parallax

        pixel, self._bin = layout.group_pixel[layout.group], layout.group_bin[layout.group]
        chance = by_parallax[layout.parallax_row]
        for motion in (layout.row_l, layout.row_b):
            chance = chance * self._by_motion[pixel, self._bin // colours, motion[layout.row]]
        self._cells = np.flatnonzero((chance > _LEAST_CHANCE) & (self._share[pixel, self._bin] > 0))
        self._bin = self._bin[self._cells]
        self._chance = chance[self._cells] * self._share[pixel[self._cells], self._bin]
        self._bins = mags * colours

    def fit(self, stars: Array) -> Array:
        """The likeliest number in each bin, beside the `stars` expected in each filled cell."""
        n, ratio = self._layout.n[self._cells], self._chance / stars[self._cells]
        numbers = np.bincount(self._bin, n, self._bins)
        for _ in range(_STEPS):
            odds = numbers[self._bin] * ratio
            numbers = np.bincount(self._bin, n * odds / (1 + odds), self._bins)
        gain = (
            np.bincount(self._bin, n * np.log1p(numbers[self._bin] * ratio), self._bins) - numbers
        )
        return np.where(gain > _LEAST_EVIDENCE, numbers, 0.0)

    def in_cells(self, numbers: Array) -> Array:
        expected = np.zeros(len(self._layout.n))
        expected[self._cells] = numbers[self._bin] * self._chance
        return expected

    def add_to(self, marginals: Marginals, numbers: Array) -> None:
        pixels, motion = self._layout.sightlines.pixels, self._by_motion
        each = (self._share * numbers).reshape(*motion.shape[:2], -1)
        marginals.pixel_mag_colour[pixels] += each
        if marginals.mag_parallax is not None:
            by_mag = each.sum(axis=(0, 2))[:, None]
            marginals.mag_parallax[:] += by_mag * self._by_parallax.reshape(len(by_mag), -1)
        marginals.pixel_pm[pixels] += np.einsum(
            "pm,pml,pmb->plb", each.sum(axis=-1), motion, motion
        )
        marginals.pm_mag_colour[:] += np.einsum(
            "pmc,pml,pmb->lbmc", each, motion, motion, optimize=True
        )
