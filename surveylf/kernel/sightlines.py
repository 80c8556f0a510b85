"""The directions along which the kernel integrates each counting pixel."""

from dataclasses import dataclass
from functools import cached_property

import healpy as hp
import numpy as np

from surveylf.core.arrays import Array
from surveylf.core.geometry import angles_deg, tangent_vectors

_LEAST_NSIDE = 32
_LEAST_PATCH_NSIDE = 4
# Across a patch the proper motions are taken as Gaussian, which fails if the l, b axes turn much.
_MOST_TURN_DEG = 24.0


@dataclass(frozen=True)
class Sightlines:
    """Covered sub-pixels in NESTED order. Sets of them form patches, and runs of those pixels."""

    nside: int
    index: Array  # HEALPix number of each sub-pixel
    area: Array  # steradians, times the coverage
    direction: Array  # (n, 3), toward the middle of the covered part
    patch: Array  # of each sub-pixel
    pixels: Array  # HEALPix number of each counting pixel that has any coverage
    pixel_starts: Array  # first patch of each pixel, then their number

    @cached_property
    def axis_products(self) -> Array:
        """For each sightline: 1, east, north, the products of each pair of those, and itself."""
        east, north = tangent_vectors(*angles_deg(self.direction))
        pairs = ((east, east), (east, north), (north, north))
        products = [(a[:, :, None] * b[:, None, :]).reshape(-1, 9) for a, b in pairs]
        return np.column_stack([np.ones(len(east)), east, north, *products, self.direction])

    @property
    def pixel_slot(self) -> Array:
        """For each sub-pixel, its pixel's place in `pixels`."""
        return np.searchsorted(self.pixel_starts, self.patch, side="right") - 1


def sample_sky(coverage: Array, nside: int) -> tuple[Array, Array, Array]:
    """Index, covered area and mean direction of the pixels at `nside` that have any coverage."""
    fine_nside = hp.npix2nside(len(coverage))
    fine = np.flatnonzero(coverage > 0)
    area = coverage[fine].astype(float) * hp.nside2pixarea(fine_nside)
    weighted = np.column_stack(hp.pix2vec(fine_nside, fine, nest=True)) * area[:, None]
    index, starts = np.unique(fine // (fine_nside // nside) ** 2, return_index=True)
    return index, np.add.reduceat(area, starts), normalised(np.add.reduceat(weighted, starts))


def lay_sightlines(coverage: Array, counting_nside: int) -> Sightlines:
    """Sightlines for a Galactic NESTED map of the covered fraction."""
    nside = min(max(_LEAST_NSIDE, 2 * counting_nside), hp.npix2nside(len(coverage)))
    index, area, direction = sample_sky(coverage, nside)
    parents = index // (nside // max(_LEAST_PATCH_NSIDE, counting_nside)) ** 2
    firsts, patch = _wedges(direction, area, np.unique(parents, return_inverse=True)[1])
    pixels, pixel_starts = np.unique(
        index[firsts] // (nside // counting_nside) ** 2, return_index=True
    )
    return Sightlines(
        nside, index, area, direction, patch, pixels, np.append(pixel_starts, len(firsts))
    )


def _wedges(direction: Array, area: Array, parent: Array) -> tuple[Array, Array]:
    """Split each parent in longitude: one sightline of every wedge, and the wedge of every one.

    The axes turn only along a parallel, so even a pixel that touches a pole needs few wedges.
    """
    sums = np.column_stack([np.bincount(parent, area * one) for one in direction.T])
    centre = normalised(sums)[parent]
    eastward = (angles_deg(direction)[0] - angles_deg(centre)[0] + 180.0) % 360.0 - 180.0
    turn = eastward * np.abs(centre[:, 2])
    # The span of an even spread with that variance.
    span = np.sqrt(12 * np.bincount(parent, area * turn**2) / np.bincount(parent, area))[parent]
    wedges = np.maximum(np.ceil(span / _MOST_TURN_DEG), 1)
    wedge = np.clip(np.floor((turn / (span + 1e-9) + 0.5) * wedges), 0, wedges - 1)
    return np.unique(parent * wedges.max() + wedge, return_index=True, return_inverse=True)[1:]


def normalised(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
