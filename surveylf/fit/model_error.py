"""The error that no fitted number carries, that of the model's form, as correlated modes.

Each group has the same few shapes. `scripts/calibrate_errors.py` fits their widths on mocks, and
writes them to model_error.toml. docs/results.md describes them.
"""

import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit

from surveylf.core import thresholds
from surveylf.core.arrays import Array
from surveylf.fit.assumptions import narrowness
from surveylf.fit.problem import Problem
from surveylf.fit.settings import Systematics
from surveylf.galaxy.loading import WHOLE_PRESET
from surveylf.galaxy.models import traits_of
from surveylf.galaxy.parameters import Galaxy, members_by_group
from surveylf.results.estimates import DEX, Estimator
from surveylf.results.residuals import Residuals
from surveylf.results.uncertainty import Uncertainty

WAVES, YOUNG = STATED = ("density_waves", "young")
"""The shapes that our mocks lack, and whose widths are therefore stated."""
UNSEEN = "unseen"
"""The shape that is in dex already, and so has a width of one."""

# In mag below the Sun: the oldest turn-off, and the faintest stars that are all young.
_TURN_OFF, _ALL_YOUNG = -1.0, -5.0
# Tycho-2 lacks a third of the stars of M = −1, and half of those of M = −2.
_YOUNG_DEX_PER_MAG = 0.12
_MIDDLE_OF_DWARFS = 3.0
# Parallaxes cannot mend the shape of a layer, or counts that the model fails to describe.
_NOT_OF_DISTANCES = ("level", "layer", "misfit", "shortfall", "surplus", "scarce", UNSEEN, *STATED)


@dataclass(frozen=True)
class Conditions:
    """How hard a fit is. The widths depend on this, and on the fitted HR diagrams."""

    parallaxes: bool
    is_local: bool
    narrowness: float
    misfit: float
    """The largest `excess` of the residuals."""
    beyond_reach: float
    """The share of the stars that lie farther away than a local model is meant for."""

    @classmethod
    def of(cls, problem: Problem, phi: Array, residuals: Sequence[Residuals]) -> "Conditions":
        is_local = not traits_of(problem.assumptions.model).is_global
        far = problem.share_beyond_local_reach(phi) if is_local else 0.0
        misfit = max(view["excess"] for one in residuals for view in one.statistics().values())
        return cls(problem.parallaxes, is_local, narrowness(problem.counts), misfit, far)

    def complaint(self, galaxy: Galaxy) -> str | None:
        """A warning if the stars lie farther away than the model is meant for."""
        if self.beyond_reach < thresholds.MOST_SHARE_BEYOND_REACH:
            return None
        return (
            f"The fit puts {self.beyond_reach:.0%} of the stars beyond "
            f"{thresholds.LOCAL_REACH_PC:,.0f} pc, the reach of a model of the Sun's neighbourhood "
            f"such as '{galaxy.name}'. "
            "This is a limit of the model, not a sign of missing stars. "
            f"Use --galaxy {WHOLE_PRESET} with its own model, or a brighter faint limit."
        )


class Shape(NamedTuple):
    """Modes whose width is the product of some calibrated numbers."""

    numbers: tuple[str, ...]
    modes: Array
    thickening: Array


@cache
def calibrated_widths() -> dict[str, float]:
    text = resources.files("surveylf.fit").joinpath("model_error.toml").read_text("utf-8")
    return tomllib.loads(text)


def widths_for(given: Systematics) -> dict[str, float]:
    stated = {WAVES: DEX * given.density_fraction, YOUNG: _YOUNG_DEX_PER_MAG, UNSEEN: 1.0}
    return {
        name: width if name.endswith("_factor") else given.model_scale * width
        for name, width in (calibrated_widths() | stated).items()
    }


def with_model_error(
    known: Uncertainty, shapes: Sequence[Shape], widths: Mapping[str, float]
) -> Uncertainty:
    sizes = [np.prod([widths[name] for name in one.numbers]) for one in shapes]
    return known.with_modes(
        "model",
        np.vstack([size * one.modes for size, one in zip(sizes, shapes, strict=True)]),
        np.vstack([size * one.thickening for size, one in zip(sizes, shapes, strict=True)]),
    )


def shapes_of(
    fit: Estimator, galaxy: Galaxy, sun_abs_mag: float, conditions: Conditions
) -> list[Shape]:
    """The modes of every group, for widths of one dex."""
    component, shapes = fit.uncertainty.pieces[2], [_leakage(fit)]
    for group, members in members_by_group(galaxy).items():
        for name, modes in _of_a_group(fit, galaxy, group, sun_abs_mag, conditions):
            is_eased = conditions.parallaxes and not name.endswith(_NOT_OF_DISTANCES)
            numbers = (name, "parallax_factor") if is_eased else (name,)
            modes = np.atleast_2d(modes) * members[component] / DEX
            # A thinner layer has more stars in the mid-plane, and as many in all.
            thinning = members * (name == "thin_layer") / DEX
            shapes.append(Shape(numbers, modes, np.tile(-thinning, (len(modes), 1))))
    return shapes


def _leakage(fit: Estimator) -> Shape:
    """Ripples in one group's true LF, as far as the fit gives them to the other groups."""
    known = fit.uncertainty
    is_other = np.arange(len(known.response))[:, None] != known.diagrams[known.pieces[2]]
    modes = np.vstack(_bumps(fit.basis.abs_mag.nodes, 1.0) @ known.response * is_other[:, None])
    return Shape(("leakage",), modes / DEX, np.zeros((len(modes), len(known.diagrams))))


def _of_a_group(
    fit: Estimator, galaxy: Galaxy, group: str, sun_abs_mag: float, conditions: Conditions
) -> Iterator[tuple[str, Array]]:
    groups = np.array([one.group for one in galaxy.components])
    members, is_old = groups == group, group != "thin disc"
    (_, node, component), axis = fit.uncertainty.pieces, fit.basis.abs_mag
    mags, age = axis.nodes[node] - sun_abs_mag, "old" if is_old else "thin"
    level, evolved = np.ones(len(mags)), expit((_TURN_OFF - mags) / 0.3)
    # Stars that are put 1 mag too far seem brighter, and fill four times the volume.
    lf = np.log10(np.sum(fit.phi * members, axis=(0, 2)) + 1e-300)
    slope = gaussian_filter1d(np.clip(np.gradient(lf, axis.step), -1.0, 2.0), 0.4 / axis.step)
    ripples, swells = _bumps(mags, 1.0), _bumps(mags, 3.0)
    share = np.sum(fit.stars * members) / fit.stars.sum()
    confusion = fit.uncertainty.confusion[node, component]

    yield f"{age}_level", level
    yield WAVES, level
    yield f"{age}_distance", swells * (slope[node] - 0.6)
    yield f"{age}_tilt", (mags - _MIDDLE_OF_DWARFS) / 5 * (1 - evolved)
    yield f"{age}_ripples", ripples
    yield f"{age}_giants", ripples * evolved
    yield "single_field", conditions.narrowness * swells
    # A local model explains far stars by near ones, and so takes away the faintest.
    yield "beyond_reach", conditions.beyond_reach * np.maximum(mags - _MIDDLE_OF_DWARFS, 0) * swells
    # What the model gets wrong about the many can pass for the few.
    wrongness = conditions.misfit**2 / 0.1 + conditions.beyond_reach
    yield f"{age}_misfit", wrongness * max(share, 1e-6) ** -0.25 * swells
    yield f"{age}_confusion", confusion**2 * swells
    # The dex by which a value could rise before it gave the catalogue one more star for each mag.
    stars = fit.stars_per_mag(members, axis.nodes)
    yield UNSEEN, np.log10(1 + 1 / np.maximum(stars, 1e-12))[node] * swells
    if is_old:
        # A group's giants can lose all their stars to another group, and then have no slope back.
        below = lf - np.log10(fit.phi.sum(axis=(0, 2)))
        usual = np.interp(sun_abs_mag + 1.0, axis.nodes, below)
        yield "shortfall", np.maximum(usual - below, 0.0)[node] * swells
        yield "surplus", confusion * np.maximum(below - usual, 0.0)[node] * swells
        yield "confused_giants", confusion * ripples * evolved
        yield "stand_in", conditions.is_local * swells
        yield "overlap", _nearness(galaxy, group) ** 4 * level
    else:
        yield "thin_layer", level
        # The prior fills in a cold component of which few stars are seen.
        own = np.sum(fit.stars, axis=0)[node, component] / axis.step
        yield "scarce", 1 / (1 + own / thresholds.LEAST_STARS_PER_MAG) * swells
        yield YOUNG, np.maximum(_ALL_YOUNG - mags, 0.0)
        if (thick := groups == "thick disc").any():
            ratio = np.sum(fit.phi * thick, axis=(0, 2)) / 10**lf
            yield "overlap", _nearness(galaxy, "thick disc") ** 4 * np.minimum(ratio, 1.0)[node]


def _nearness(galaxy: Galaxy, group: str) -> float:
    """Of an old group's σ_z to the thin disc's. Discs of nearly one dispersion can trade stars."""
    thin, own = (
        [one.sigma_z_kms for one in galaxy.components if one.group == name]
        for name in ("thin disc", group)
    )
    return max(thin, default=0.0) / min(own)


def _bumps(mags: Array, spacing: float) -> Array:
    """Modes whose sum is a random curve of unit variance, correlated over about `spacing`."""
    centres = np.arange(mags.min() - spacing, mags.max() + 2 * spacing, spacing)
    bumps = np.exp(-(((mags - centres[:, None]) / spacing) ** 2))
    return bumps / np.linalg.norm(bumps, axis=0)
