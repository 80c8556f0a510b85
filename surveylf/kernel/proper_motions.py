"""The chance of each proper-motion bin, by pixel, distance and component."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from surveylf.core.arrays import Array
from surveylf.core.compiled import compiled
from surveylf.core.constants import KMS_PER_PC_MASYR
from surveylf.core.threads import map_threads
from surveylf.galaxy.distribution import DistributionFunction
from surveylf.kernel.sightlines import Sightlines, normalised

_OPEN_EDGE = 1e9  # stands for infinity, in mas/yr
LEAST_CHANCE = 1e-14
LEAST_VARIANCE = 1e-8
_TAIL = (0.0705230784, 0.0422820123, 0.0092705272, 0.0001520143, 0.0002765672, 0.0000430638)
_TAIL_BY_SIGMA = tuple(np.float32(a * 0.5 ** (n / 2)) for n, a in enumerate(_TAIL, start=1))
_SLOPE_BY_SIGMA = tuple(np.float32(n * a) for n, a in enumerate(_TAIL_BY_SIGMA[1:], start=2))


class Rectangles(NamedTuple):
    """Each is one bin of μ_l, and the bins of μ_b from `b` up to `b_stop`."""

    l: Array
    b: Array
    b_stop: Array

    @classmethod
    def of_bins(cls, l_bins: Array, b_bins: Array) -> "Rectangles":
        return cls(l_bins, b_bins, b_bins + 1)

    def at(self, rows: Array | slice) -> "Rectangles":
        return Rectangles(*(one[rows] for one in self))


class Patches:
    """Where one component's stars lie within each patch, at the distances where it has any."""

    def __init__(self, sightlines: Sightlines, distances: Array, density: Array) -> None:
        self.shells = np.flatnonzero(density.any(axis=0))
        reach, self._pixel_starts = distances[self.shells], sightlines.pixel_starts
        self._per_kms = 1.0 / (KMS_PER_PC_MASYR * reach)
        stars = sightlines.area[:, None] * (density[:, self.shells] + 1e-30)
        self._sums = _sum_over_patches(stars, sightlines.axis_products, sightlines.patch)
        self.positions = (normalised(self._sums[..., -3:]) * reach[:, None]).reshape(-1, 3)
        """The mean place of the stars of each (patch, shell)."""

    def moments(self, component: DistributionFunction) -> Array:
        """(weight, μ_l, μ_b, C_ll, C_lb, C_bb) of shape (patch, 6, shell, Gaussian)."""
        mixture = component.velocities(self.positions)
        moments = _project(
            mixture.weight, mixture.mean, mixture.covariance, self._sums, self._per_kms
        )
        in_pixel = np.add.reduceat(moments[:, 0].sum(axis=-1), self._pixel_starts[:-1])
        moments[:, 0] /= np.repeat(in_pixel, np.diff(self._pixel_starts), axis=0)[..., None]
        return moments


class ProperMotions:
    """Gaussians on the sky for every patch, ready to be integrated over bins.

    Each velocity Gaussian is projected on the axes of every sightline of a patch, and the
    projections are merged by their moments, weighted by the density along each sightline.
    """

    def __init__(
        self,
        sightlines: Sightlines,
        distances: Array,
        components: Sequence[DistributionFunction],
        density: Array,
        edges: Array,
    ) -> None:
        self._pixel_starts = sightlines.pixel_starts
        self.edges = np.clip(edges, -_OPEN_EDGE, _OPEN_EDGE)

        def project(k: int) -> tuple[Array, Array]:
            patches = Patches(sightlines, distances, density[:, :, k])
            moments = patches.moments(components[k])
            target = np.repeat(patches.shells * len(components) + k, moments.shape[-1])
            return moments.reshape(len(moments), 6, len(target)), target

        moments, targets = zip(*map_threads(project, range(len(components))), strict=True)
        self.target = np.concatenate(targets)
        """The place in (distance × component) to which each Gaussian adds."""
        self.starts = np.cumsum([0, *map(len, targets)])
        """The first Gaussian of each component."""
        self.moments = np.concatenate(moments, axis=-1)

    def patches_of(self, slot: int) -> slice:
        return slice(self._pixel_starts[slot], self._pixel_starts[slot + 1])

    def fill(self, slot: int, error_mas_yr: float, bins: Rectangles, out: Array) -> None:
        """Write one row of chances to `out` for each rectangle; sorted ones are the fastest."""
        moments = self.moments[self.patches_of(slot)]
        _integrate_bins(moments, self.target, error_mas_yr**2, self.edges, bins, out)


@compiled
def on_sky(
    east: Array, north: Array, s: int, mean: Array, covariance: Array, place: int, j: int
) -> tuple[float, float, float, float, float]:
    """(v_l, v_b, C_ll, C_lb, C_bb) of Gaussian `j` at `place`, on the axes of direction `s`."""
    v_l = v_b = c_ll = c_lb = c_bb = 0.0
    for x in range(3):
        v_l += east[s, x] * mean[place, j, x]
        v_b += north[s, x] * mean[place, j, x]
        for y in range(3):
            c = covariance[place, j, x, y]
            c_ll += east[s, x] * c * east[s, y]
            c_lb += east[s, x] * c * north[s, y]
            c_bb += north[s, x] * c * north[s, y]
    return v_l, v_b, c_ll, c_lb, c_bb


@compiled
def _sum_over_patches(stars: Array, axes: Array, patch: Array) -> Array:
    sums = np.zeros((patch.max() + 1, stars.shape[1], axes.shape[1]))
    for s in range(len(stars)):
        for d in range(stars.shape[1]):
            own = sums[patch[s], d]
            for q in range(np.uint64(len(own))):
                own[q] += stars[s, d] * axes[s, q]
    return sums


@compiled
def _project(weight: Array, mean: Array, covariance: Array, axes: Array, per_kms: Array) -> Array:
    patches, distances, gaussians = len(axes), len(per_kms), weight.shape[1]
    moments = np.empty((patches, 6, distances, gaussians))
    for patch in range(patches):
        for d in range(distances):
            sums = axes[patch, d]
            place, scale, per_star = patch * distances + d, per_kms[d], 1.0 / sums[0]
            for j in range(gaussians):
                v_l = v_b = ll = lb = bb = 0.0
                for x in range(3):
                    v_l += sums[1 + x] * mean[place, j, x]
                    v_b += sums[4 + x] * mean[place, j, x]
                    for y in range(3):
                        square = covariance[place, j, x, y] + mean[place, j, x] * mean[place, j, y]
                        ll += sums[7 + 3 * x + y] * square
                        lb += sums[16 + 3 * x + y] * square
                        bb += sums[25 + 3 * x + y] * square
                v_l, v_b = v_l * per_star, v_b * per_star
                moments[patch, 0, d, j] = sums[0] * weight[place, j]
                moments[patch, 1, d, j] = v_l * scale
                moments[patch, 2, d, j] = v_b * scale
                moments[patch, 3, d, j] = (ll * per_star - v_l * v_l) * scale**2
                moments[patch, 4, d, j] = (lb * per_star - v_l * v_b) * scale**2
                moments[patch, 5, d, j] = (bb * per_star - v_b * v_b) * scale**2
    return moments


@compiled
def _normal_tail(z: float) -> tuple[float, float]:
    """The standard normal's area beyond |z|, and its density there.

    Abramowitz & Stegun 7.1.28, good to 2e-7. It needs no exponential, so loops over it vectorise.
    """
    x = min(abs(z), 20.0) * math.sqrt(0.5)
    a1, a2, a3, a4, a5, a6 = _TAIL
    inverse = 1.0 / (1.0 + x * (a1 + x * (a2 + x * (a3 + x * (a4 + x * (a5 + x * a6))))))
    slope = a1 + x * (2 * a2 + x * (3 * a3 + x * (4 * a4 + x * (5 * a5 + x * 6 * a6))))
    fourth = (inverse * inverse) * (inverse * inverse)
    tail = 0.5 * (fourth * fourth) * (fourth * fourth)
    return tail, tail * inverse * slope * (16.0 * math.sqrt(0.5))


@compiled
def _between(low: float, high: float, low_tail: float, high_tail: float) -> float:
    """The normal's area between two points, from their tails and so without cancellation."""
    return 1.0 - low_tail - high_tail if low * high <= 0.0 else abs(low_tail - high_tail)


@compiled
def truncated_normal(a: float, b: float) -> tuple[float, float, float, float, float]:
    """A standard normal from a to b: its area, mean and variance, and its density at both ends."""
    (a_tail, a_bell), (b_tail, b_bell) = _normal_tail(a), _normal_tail(b)
    chance = _between(a, b, a_tail, b_tail)
    per_chance = 1.0 / (chance + 1e-30)
    mean = min(max((a_bell - b_bell) * per_chance, a), b)
    variance = 1.0 + (a * a_bell - b * b_bell) * per_chance - mean * mean
    variance = min(max(variance, 0.0), min(1.0, (b - a) * (b - a) / 12.0))
    return chance, mean, variance, a_bell, b_bell


@compiled
def _condition_on_l(moments: Array, noise: float, low: float, high: float, out: Array) -> None:
    """The weight of a μ_l bin, and the mean and inverse width of μ_b among its stars."""
    weight, mean_l, mean_b = moments[0], moments[1], moments[2]
    c_ll, c_lb, c_bb = moments[3], moments[4], moments[5]
    share, centre, sharpness = out[0], out[1], out[2]
    for i in range(len(weight)):
        per_sigma = 1.0 / math.sqrt(c_ll[i] + noise + LEAST_VARIANCE)
        a, b = (low - mean_l[i]) * per_sigma, (high - mean_l[i]) * per_sigma
        chance, mean, variance, _, _ = truncated_normal(a, b)
        slope = c_lb[i] * per_sigma
        spread = max(c_bb[i] + noise - slope * slope * (1.0 - variance), LEAST_VARIANCE)
        share[i] = weight[i] * chance if weight[i] * chance > LEAST_CHANCE else 0.0
        centre[i] = mean_b[i] + slope * mean
        sharpness[i] = 1.0 / math.sqrt(spread)


@compiled
def signed_tail(z: np.float32) -> tuple[np.float32, np.float32]:
    """`_normal_tail` in single precision, with an area that is negative above the mean."""
    one = np.float32(1.0)
    x = np.minimum(np.abs(z), np.float32(9.0))
    a1, a2, a3, a4, a5, a6 = _TAIL_BY_SIGMA
    inverse = one / (one + x * (a1 + x * (a2 + x * (a3 + x * (a4 + x * (a5 + x * a6))))))
    fourth = (inverse * inverse) * (inverse * inverse)
    tail = np.float32(0.5) * (fourth * fourth) * (fourth * fourth)
    b2, b3, b4, b5, b6 = _SLOPE_BY_SIGMA
    slope = a1 + x * (b2 + x * (b3 + x * (b4 + x * (b5 + x * b6))))
    return -tail if z > 0 else tail, tail * inverse * slope * np.float32(16.0)


@compiled
def _tails_at(given_l: Array, edge: np.float32) -> None:
    centre, sharpness, tails = given_l[1], given_l[2], given_l[3]
    for i in range(len(tails)):
        tails[i] = signed_tail((edge - centre[i]) * sharpness[i])[0]


@compiled
def _add_b_bin(given_l: Array, high: np.float32, chances: Array) -> None:
    """From the tails at a bin's lower edge, which are then replaced by those at its upper one."""
    share, centre, sharpness, tails = given_l[0], given_l[1], given_l[2], given_l[3]
    for i in range(len(chances)):
        low_tail, tail = tails[i], signed_tail((high - centre[i]) * sharpness[i])[0]
        straddles = np.float32(1.0) if (tail < 0) & (low_tail > 0) else np.float32(0.0)
        chances[i] += share[i] * (straddles + (tail - low_tail))
        tails[i] = tail


@compiled
def _integrate_bins(
    moments: Array,
    target: Array,
    noise: float,
    edges: Array,
    bins: Rectangles,
    out: Array,
) -> None:
    (patches, _, size), (l_bins, b_bins, b_stops) = moments.shape, bins
    given_l = np.empty((patches, 4, size), dtype=np.float32)
    chances = np.empty(size, dtype=np.float32)
    for row in range(len(l_bins)):
        l, b = l_bins[row], b_bins[row]
        new_l = row == 0 or l != l_bins[row - 1]
        chances[:] = 0.0
        for patch in range(patches):
            if new_l:
                _condition_on_l(moments[patch], noise, edges[l], edges[l + 1], given_l[patch])
            if new_l or b != b_stops[row - 1]:
                _tails_at(given_l[patch], np.float32(edges[b]))
            _add_b_bin(given_l[patch], np.float32(edges[b_stops[row]]), chances)
        result = out[row]
        result[:] = 0.0
        for i in range(size):
            result[np.uint64(target[i])] += (
                chances[i] if chances[i] > LEAST_CHANCE else np.float32(0.0)
            )
