"""How the likelihood depends on the numbers of the assumptions, with Φ free to follow them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from surveylf.core import progress
from surveylf.core.arrays import Array
from surveylf.fit.assumptions import Parameter
from surveylf.fit.problem import Problem
from surveylf.galaxy.models import distribution_functions
from surveylf.galaxy.parameters import Galaxy
from surveylf.kernel.kernel import Kernel
from surveylf.solvers.posterior import Posterior

_TRIAL_WIDTHS = 0.05
_CELLS_AT_ONCE = 100_000
# Holds a diagram that no star is on, per node squared.
_SLIDE_STIFFNESS = 0.1


@dataclass(frozen=True)
class Profile:
    """Derivatives of minus the log likelihood, for parameters measured in their widths."""

    gradient: Array
    curvature: Array
    by_fold: Array
    """(fold, parameter): the gradient from each part of the data, less their mean."""
    slides: Array
    """(diagram, parameter): the nodes by which each HR diagram slides in M as a parameter grows."""
    reshapes: Array
    """(surface parameter, parameter): how the optimum changes besides."""
    follows: Array
    """The same shape: the whole change of the optimum, to first order."""


def profile(
    problem: Problem, posterior: Posterior, parameters: Sequence[Parameter], place: Array
) -> Profile:
    """At `place`, the widths by which the problem's assumptions lie from each centre."""
    likelihood, phi, solution = problem.likelihood, posterior.phi, posterior.solution
    surface, kernel, n, x = problem.surface, problem.kernel, likelihood.n, solution.x
    expected = likelihood.evaluate(phi)[2]
    slopes, in_all = _slopes(problem, phi, parameters, place)
    slides = (
        np.array(
            [
                surface.slid(x, 0.01 * one) - surface.slid(x, -0.01 * one)
                for one in np.eye(len(surface.classes))
            ]
        )
        / 0.02
    )

    def slope_along(change: Array) -> Array:
        return kernel.expected(phi * surface.log_change(x, change)).astype(np.float32)

    slopes = np.vstack([slopes, *map(slope_along, slides)]) / expected.astype(np.float32)
    fold, own = problem.layout.fold_of_cell, len(parameters)
    by_fold = in_all - np.transpose(
        [np.bincount(fold, n * row, len(in_all)) for row in slopes[:own]]
    )

    # The cells behind the factor are used here too, or their difference would be mostly noise.
    reshapes = -solution.factor.solve_columns(likelihood.coupling(surface, phi, expected, slopes))
    # As a sum of squares, the small difference of two large curvatures keeps its sign.
    for slope, reshape in zip(slopes, reshapes.T, strict=True):
        slope += slope_along(reshape) / expected
    slopes *= np.sqrt(n).astype(np.float32)
    curvature = reshapes.T @ (posterior.objective.stiffness(x) @ reshapes)
    for start in range(0, len(n), _CELLS_AT_ONCE):
        part = slopes[:, start : start + _CELLS_AT_ONCE].astype(float)
        curvature += part @ part.T

    # Moving a whole diagram in M costs no roughness, though its linear stand-in does. Without a
    # free slide, the penalty would seem to fix the distance scale, and the fit would stall.
    slid = -np.linalg.solve(
        curvature[own:, own:] + _SLIDE_STIFFNESS * np.eye(len(slides)), curvature[own:, :own]
    )
    slid *= not posterior.objective.is_anchored
    reshapes = reshapes[:, :own] + reshapes[:, own:] @ slid
    follows = reshapes + slides.T @ slid
    gradient = by_fold.sum(axis=0) + follows.T @ posterior.objective.value_and_gradient(x)[1]
    # Nor may the penalty set that scale through its slight liking for brighter stars.
    gradient -= slid.T @ slides @ posterior.objective.penalty.value_and_gradient(x)[1]
    by_fold += posterior.fold_pulls @ follows - by_fold.mean(axis=0)
    curvature = curvature[:own, :own] + curvature[:own, own:] @ slid
    return Profile(gradient, curvature, by_fold, slid, reshapes, follows)


def _slopes(
    problem: Problem, phi: Array, parameters: Sequence[Parameter], place: Array
) -> tuple[Array, Array]:
    """The derivatives of λ in each filled cell, and of the stars in all cells of each fold."""
    galaxy = problem.assumptions.galaxy
    labels = np.array([one.group for one in galaxy.components])

    @cache
    def part_of(group: str | None) -> tuple[slice, Kernel, Array, Array]:
        members = np.flatnonzero((labels == group) | (group is None)).tolist()
        classes = slice(members[0], members[-1] + 1)
        part = problem.kernel if group is None else problem.kernel.part(classes, phi)
        own = phi[..., classes]
        return classes, part, part.expected(own), part.stars_by_fold(own)

    slopes = np.zeros((len(parameters), len(problem.layout.n)), dtype=np.float32)
    in_all = np.zeros((len(problem.layout.folds), len(parameters)))
    with progress.task("Varying the Galaxy", len(parameters)) as advance:
        for index, one in enumerate(parameters):
            step = _TRIAL_WIDTHS if place[index] + _TRIAL_WIDTHS < one.limits[1] else -_TRIAL_WIDTHS
            varied = one.write(problem.assumptions, one.value(place[index] + step))
            functions = distribution_functions(varied.galaxy, varied.model)
            # The dust is spread over the sky once for all groups, and that is most of its cost.
            for group in [None] if one.changes == ("dust",) else dict.fromkeys(labels.tolist()):
                classes, part, before, before_by_fold = part_of(group)
                if one.group not in (None, group) or not _acts_on(
                    one, galaxy, varied.galaxy, classes
                ):
                    continue
                new: dict[str, Any] = {"dust": varied.dust, "zero_point_mas": varied.zero_point_mas}
                new |= {"densities": functions[classes], "motions": functions[classes]}
                kernel = part.varied(**{str(key): new[key] for key in one.changes})
                # Differencing λ rather than log λ leaves a one-sided difference without bias.
                slopes[index] += (kernel.expected(phi[..., classes]) - before) / step
                if one.changes != ("motions",):
                    after_by_fold = kernel.stars_by_fold(phi[..., classes])
                    in_all[:, index] += (after_by_fold - before_by_fold) / step
            advance(1)
    return slopes, in_all


def _acts_on(parameter: Parameter, old: Galaxy, new: Galaxy, classes: slice) -> bool:
    """A law of the disc leaves alone the components that state their own values."""
    if not parameter.name.startswith(("ellipsoid.", "disc.scale_length_pc")):
        return True
    return any(old.kinematics(one) != new.kinematics(one) for one in old.components[classes])
