"""What a fit takes as given, and the numbers in it that can be fitted or varied."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.integrate import trapezoid

from surveylf.binning.counts import Counts
from surveylf.core.arrays import Array
from surveylf.dust.maps import DustMap
from surveylf.dust.model import AdjustedDust, Dust
from surveylf.fit.settings import FitSettings, Freedom
from surveylf.galaxy.distribution import DistributionFunction
from surveylf.galaxy.models import Model, distribution_functions, traits_of
from surveylf.galaxy.parameters import (
    Component,
    Galaxy,
    Group,
    holder_of,
    number_at,
    with_number,
)
from surveylf.galaxy.priors import Range, range_of
from surveylf.kernel.parallaxes import Astrometry

Source = Literal["potential", "solar_motion", "dust", "galaxy", "parallax"]
"""The columns among which the systematic error is shared out."""

KernelFactor = Literal["densities", "motions", "dust", "astrometry"]

_WIDE_SKY_SHARE, _LIKE_ONE_FIELD = 0.2, 0.25
COLUMN_HEIGHT_PC = 5000.0
_FOREGROUND_PC = 80.0
_MAP_FACTOR_WIDTH = 0.3
# What no number of stars removes: dust so near that it reddens them all, and the model's flaws.
LEAST_MAP_ERROR_MAG, LEAST_MAP_ERROR_SHARE = 0.05, 0.15
# Real stars come in streams and clusters, so they are worth less than independent ones.
WEIGHT_FOR_DUST = 0.25

_OF_DENSITY_ALONE = {
    "height_pc", "scale_length_pc", "confinement", "bend", "curl", "equilibrium",
    "confinement_slope", "radial_bend_per_kpc2", "flare_per_kpc", "slope", "flattening",
    "steepening", "break_pc",
}  # fmt: skip
_SHAPES: dict[str, Group] = {"thin_disc": "thin disc", "thick_disc": "thick disc", "halo": "halo"}
_OF_BOTH = {"radius_pc", "sigma_z_kms", "core_pc"}


@dataclass(frozen=True)
class Assumptions:
    """The factors record how far the potential and the dust are scaled from those given."""

    galaxy: Galaxy
    model: Model
    given_dust: Dust
    zero_point_mas: float | None = None
    """Unless it is given, each sample has its survey's."""
    zero_point_shift_mas: float = 0.0
    error_factor: float = 1.0
    """On the stated errors of proper motions and parallaxes."""
    potential_factor: float = 1.0
    dust_factor: float = 1.0
    dust_map: DustMap | None = None
    """Once fitted, it takes the place of the given dust."""
    foreground_mag: float = 0.0
    """The A_V that is added to all of the map, close to the Sun."""

    @property
    def dust(self) -> Dust:
        if self.dust_map:
            return AdjustedDust(self.whole_map(), coefficients=self.given_dust.coefficients)
        return AdjustedDust(self.given_dust, self.dust_factor)

    def has_dust_of(self, other: "Assumptions") -> bool:
        keys = ("dust_map", "dust_factor", "foreground_mag")
        return all(getattr(self, key) == getattr(other, key) for key in keys)

    @cached_property
    def components(self) -> list[DistributionFunction]:
        return distribution_functions(self.galaxy, self.model)

    @property
    def thickness_pc(self) -> Array:
        """Each component's stars per pc² at the Sun's radius, for one per pc³ in the mid-plane."""
        heights = np.sinh(np.linspace(-1, 1, 201) * np.arcsinh(COLUMN_HEIGHT_PC / 20)) * 20
        places = np.outer(heights - self.galaxy.sun.height_pc, [0.0, 0.0, 1.0])
        return np.array([trapezoid(one.density(places), heights) for one in self.components])

    def astrometry(self, counts: Counts) -> Astrometry:
        given = counts.zero_point_mas if self.zero_point_mas is None else self.zero_point_mas
        return Astrometry(given + self.zero_point_shift_mas, self.error_factor)

    def foreground(self, distances_pc: Array) -> Array:
        return self.foreground_mag * np.minimum(distances_pc / _FOREGROUND_PC, 1.0)

    def whole_map(self) -> DustMap:
        """The fitted map with its foreground and its factor."""
        found = self.dust_map
        assert found is not None
        a_v = self.dust_factor * np.maximum(found.a_v + self.foreground(found.distances_pc), 0)
        a_v = np.maximum.accumulate(a_v, axis=1, dtype=np.float32)
        error = (self.dust_factor * found.a_v_error).astype(np.float32)
        return DustMap(a_v, error, found.distances_pc, found.observed)


@dataclass(frozen=True)
class Parameter:
    """One number of the assumptions, measured in widths from the `centre` that was given.

    A `held` one is not fitted, and is uncertain by its width. A `free` one has no prior, and its
    width is only a plausible change. Any other is fitted within a prior of that width.
    """

    name: str
    centre: float
    width: float
    write: Callable[[Assumptions, float], Assumptions]
    changes: tuple[KernelFactor, ...]
    source: Source
    role: Literal["prior", "free", "held"]
    range: Range = field(default_factory=Range)
    group: Group | None = None
    """The only group that it acts on, if there is one."""

    def value(self, widths: float) -> float:
        return self.range.moved(self.centre, self.width, widths)

    @property
    def limits(self) -> tuple[float, float]:
        """The ends of its range, in widths from the centre."""
        ends = (self.range.least, self.range.most)
        low, high = (self.range.sigmas_to(self.centre, self.width, end) for end in ends)
        return low, high


def parameters_of(
    given: Assumptions, settings: FitSettings, counts: Sequence[Counts]
) -> list[Parameter]:
    """Those to fit, and those that are held but uncertain."""
    galaxy, sizes = given.galaxy, settings.systematics
    parallaxes = any(one.grid.parallax_edges is not None for one in counts)
    priors = {name: width for name, width in (galaxy.priors or {}).items() if width > 0}
    if not traits_of(given.model).is_global:
        priors = {name: priors[name] for name in priors if name.partition(".")[0] not in _SHAPES}
    found = {name: _of_galaxy(given, name, width, "prior") for name, width in priors.items()}
    if narrowness(counts) > _LIKE_ONE_FIELD and not parallaxes and "sun.u_kms" in found:
        # It may not see the Sun's vertical motion, and then only U sets its distance scale.
        found["sun.u_kms"] = replace(found["sun.u_kms"], role="held")
    if given.dust_map:
        found |= {one.name: one for one in _level_of_map()}
    if galaxy.is_whole and sizes.error_fraction > 0:
        found["error_factor"] = _error_factor(sizes.error_fraction)
    for part in settings.free:
        if part == "dust-map" or (part == "dust" and given.dust_map):
            continue
        found |= {one.name: replace(one, role="free") for one in freed(given, part)}
    held = [_dust(sizes.dust_fraction), _of_galaxy(given, "sun.v_kms", sizes.solar_v_kms, "held")]
    # A prior on a disc's confinement already holds the potential's uncertainty.
    if not any(name.endswith(".confinement") for name in priors):
        held.insert(0, _potential(sizes.potential_fraction))
    if "solar-motion" not in settings.free:
        held.append(_solar_speed(sizes.solar_speed_fraction))
    if parallaxes:
        held.append(_zero_point(sizes.zero_point_mas))
    return [*found.values(), *(one for one in held if one.width > 0 and one.name not in found)]


def depth_of(counts: Sequence[Counts]) -> float:
    """The distance modulus at which the Sun would reach the faintest limit."""
    return float(max(one.grid.mag_edges[-1] - one.photometry.sun_abs_mag for one in counts))


def narrowness(counts: Sequence[Counts]) -> float:
    """From 1 for a single field, to 0 for a footprint that is spread over much of the sky."""
    covered = np.any([one.exposure.coverage_at(4) > 0 for one in counts], axis=0)
    return max(1 - float(covered.mean()) / _WIDE_SKY_SHARE, 0.0)


def freed(given: Assumptions, part: Freedom) -> list[Parameter]:
    if part in ("dust", "potential"):
        return [_dust(0.3) if part == "dust" else _potential(0.15)]
    steps = {
        "ellipsoid": {
            "ellipsoid.major_ratio": 0.2,
            "ellipsoid.minor_ratio": 0.05,
            "ellipsoid.vertex_deg": 8.0,
        },
        "solar-motion": {"sun.u_kms": 1.0, "sun.v_kms": 2.0, "sun.w_kms": 1.0},
    }
    return [_of_galaxy(given, name, step, "free") for name, step in steps[part].items()]


def _of_galaxy(
    given: Assumptions, name: str, width: float, role: Literal["prior", "free", "held"]
) -> Parameter:
    def write(assumptions: Assumptions, value: float) -> Assumptions:
        return replace(assumptions, galaxy=with_number(assumptions.galaxy, name, value))

    galaxy, part = given.galaxy, name.partition(".")[0]
    holder, key = holder_of(galaxy, name)
    changes: tuple[KernelFactor, ...] = ("densities", "motions")
    group: Group | None = None
    if traits_of(given.model).is_separable:
        if key in _OF_DENSITY_ALONE:
            changes = ("densities",)
        elif key not in _OF_BOTH and part != "potential":
            changes = ("motions",)
        group = holder.group if isinstance(holder, Component) else _SHAPES.get(part)
    source: Source = "galaxy"
    if key == "confinement" or part == "potential":
        source = "potential"
    elif part == "sun" and key.endswith("_kms"):
        source = "solar_motion"
    return Parameter(
        name,
        number_at(galaxy, name),
        width,
        write,
        changes,
        source,
        role,
        range_of(galaxy, name),
        group,
    )


def _potential(width: float) -> Parameter:
    def write(assumptions: Assumptions, factor: float) -> Assumptions:
        potential = assumptions.galaxy.potential.scaled(factor / assumptions.potential_factor)
        galaxy = assumptions.galaxy.model_copy(update={"potential": potential})
        return replace(assumptions, galaxy=galaxy, potential_factor=factor)

    return Parameter(
        "potential_factor",
        1.0,
        width,
        write,
        ("densities",),
        "potential",
        "held",
        Range(least=0.05),
    )


def _dust(width: float) -> Parameter:
    def write(assumptions: Assumptions, factor: float) -> Assumptions:
        return replace(assumptions, dust_factor=factor)

    return Parameter("dust_factor", 1.0, width, write, ("dust",), "dust", "held", Range(least=0.0))


def _level_of_map() -> list[Parameter]:
    """They redden most stars alike, so steps of the map and of Φ in turn would stall on them."""

    def write(assumptions: Assumptions, value: float) -> Assumptions:
        return replace(assumptions, foreground_mag=value)

    # The counts weigh as little against this prior as against that of the map.
    width = LEAST_MAP_ERROR_MAG * WEIGHT_FOR_DUST**0.5
    return [
        Parameter("dust_foreground_mag", 0.0, width, write, ("dust",), "dust", "prior"),
        replace(_dust(_MAP_FACTOR_WIDTH), role="prior"),
    ]


def held_level_of_map(fitted: Assumptions) -> list[Parameter]:
    """The same two numbers for the error bars, which the model's flaws set and not the noise."""
    foreground, factor = _level_of_map()
    width = LEAST_MAP_ERROR_SHARE * fitted.dust_factor
    return [
        replace(foreground, centre=fitted.foreground_mag, width=LEAST_MAP_ERROR_MAG, role="held"),
        replace(factor, centre=fitted.dust_factor, width=width, role="held"),
    ]


def _solar_speed(width: float) -> Parameter:
    """It is only ever held, so it is applied once, to whatever U and W then are."""

    def write(assumptions: Assumptions, factor: float) -> Assumptions:
        changed = assumptions.galaxy
        for name in ("sun.u_kms", "sun.w_kms"):
            changed = with_number(changed, name, factor * number_at(changed, name))
        return replace(assumptions, galaxy=changed)

    return Parameter("solar_speed_factor", 1.0, width, write, ("motions",), "solar_motion", "held")


def _zero_point(width: float) -> Parameter:
    def write(assumptions: Assumptions, value: float) -> Assumptions:
        return replace(assumptions, zero_point_shift_mas=value)

    return Parameter("zero_point_shift_mas", 0.0, width, write, ("astrometry",), "parallax", "held")


def _error_factor(width: float) -> Parameter:
    def write(assumptions: Assumptions, factor: float) -> Assumptions:
        return replace(assumptions, error_factor=factor)

    return Parameter(
        "error_factor", 1.0, width, write, ("astrometry",), "galaxy", "prior", Range(positive=True)
    )
