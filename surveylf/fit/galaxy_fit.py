"""The numbers of the Galaxy from the counts themselves, and what their errors do to the LFs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import lsq_linear

from surveylf.core.arrays import Array
from surveylf.core.errors import SurveyLFError
from surveylf.fit.assumptions import Parameter, Source
from surveylf.fit.problem import Problem
from surveylf.fit.profile import Profile, profile
from surveylf.solvers.posterior import Posterior

_LONGEST_MOVE_WIDTHS = 2.0
_MOST_ROUNDS = 15
_OLD_GROUPS_ROUNDS, _OLD_GROUPS_GAIN = 2, 100.0
_DEGENERATE_ERROR_WIDTHS = 3.0

Refit = Callable[[Problem, Array], tuple[Problem, Posterior]]
"""Fits Φ anew under changed assumptions, from a starting point. It may improve their dust too."""


@dataclass(frozen=True)
class GalaxyFit:
    """A fit of Φ under assumptions whose parameters lie `place` widths from their centres."""

    problem: Problem
    posterior: Posterior
    parameters: Sequence[Parameter]
    place: Array
    overdispersion: float = 1.0
    """How many times more the regions of the sky disagree on the parameters than noise allows."""
    converged: bool = True

    @property
    def fitted(self) -> Array:
        return np.array([one.role != "held" for one in self.parameters], dtype=bool)

    @property
    def prior_weight(self) -> Array:
        """Counts that the model fails to describe are worth less, so the priors weigh more."""
        return self.overdispersion * np.array([one.role == "prior" for one in self.parameters])


def fit_galaxy(
    fit: GalaxyFit, refit: Refit, settled_gain: float, rounds: int = _MOST_ROUNDS
) -> GalaxyFit:
    """Newton steps in the parameters, with Φ fitted anew after each."""
    fitted = fit.fitted
    parameters = [one for one, own in zip(fit.parameters, fitted, strict=True) if own]
    for _ in range(rounds if parameters else 0):
        place = fit.place[fitted]
        found = profile(fit.problem, fit.posterior, parameters, place)
        fit = replace(fit, overdispersion=_overdispersion(found, fit.prior_weight[fitted]))
        weight = fit.prior_weight[fitted]
        curvature, gradient = found.curvature + np.diag(weight), found.gradient + weight * place
        _check_determined(curvature, parameters)
        move = _newton_move(
            curvature, gradient, np.transpose([one.limits for one in parameters]) - place
        )
        gain = -move @ (gradient + 0.5 * curvature @ move) / fit.overdispersion
        assumptions, moved = fit.problem.assumptions, fit.place.copy()
        moved[fitted] += move
        for one, widths in zip(parameters, moved[fitted], strict=True):
            assumptions = one.write(assumptions, one.value(widths))
        problem = fit.problem.under(assumptions)
        start = problem.surface.slid(fit.posterior.solution.x, found.slides @ move)
        start += np.clip(found.reshapes @ move, -1.0, 1.0)
        problem = problem.with_quasars(start)
        problem, posterior = refit(problem, start)
        fit = replace(fit, problem=problem, posterior=posterior, place=moved)
        if gain < settled_gain:
            return replace(fit, converged=True)
    return replace(fit, converged=not parameters)


def fit_old_groups(fit: GalaxyFit, refit: Refit) -> GalaxyFit:
    """A few steps with the shape of the thin disc held.

    Were all freed at once, the thin disc could flare until it imitated a thick disc that is far
    from its prior, and would then keep that group's stars.
    """
    held = [
        replace(one, role="held")
        if one.name.startswith(("thin_disc.", "disc.scale_length_pc"))
        else one
        for one in fit.parameters
    ]
    if not any(one.name.startswith("thin_disc.") for one in held):
        return fit
    first = fit_galaxy(replace(fit, parameters=held), refit, _OLD_GROUPS_GAIN, _OLD_GROUPS_ROUNDS)
    return replace(first, parameters=fit.parameters)


def _overdispersion(found: Profile, prior_weight: Array) -> float:
    covariance = np.linalg.pinv(found.curvature + np.diag(prior_weight))
    seen = np.sum((found.by_fold @ covariance) * found.by_fold)
    return max(1.0, float(seen / max(np.sum(covariance * found.curvature), 1e-9)))


def _newton_move(curvature: Array, gradient: Array, room: Array) -> Array:
    """The least of the parabola within the parameters' limits and a trusted distance."""
    upper = cholesky(curvature)
    bounds = np.clip(room, -_LONGEST_MOVE_WIDTHS, _LONGEST_MOVE_WIDTHS)
    return lsq_linear(upper, -solve_triangular(upper, gradient, trans="T"), bounds, method="bvls").x


def _check_determined(curvature: Array, parameters: Sequence[Parameter]) -> None:
    strengths, directions = np.linalg.eigh(curvature)
    if strengths[0] < _DEGENERATE_ERROR_WIDTHS**-2:
        loose = directions[:, strengths < _DEGENERATE_ERROR_WIDTHS**-2]
        involved = np.linalg.norm(loose, axis=1) > 0.25
        names = [one.name for one, counts in zip(parameters, involved, strict=True) if counts]
        raise SurveyLFError(
            f"These counts cannot determine {', '.join(names)}: the fit is degenerate in them. "
            "Free fewer parts of the Galaxy in fit.free, or use more stars."
        )


class GalaxyErrors:
    """Independent errors of the parameters, and how each moves the parameters of the surface.

    The counts' noise moves the fitted parameters. So does an error in the centre of a prior, or in
    a held number, and these are the systematic errors.
    """

    def __init__(self, fit: GalaxyFit) -> None:
        parameters, fitted, size = fit.parameters, fit.fitted, fit.problem.surface.size
        self.table: dict[str, dict[str, float]] = {}
        self.noise = np.zeros((0, size))
        self.by_source = dict.fromkeys(get_args(Source), self.noise)
        if not parameters:
            return
        found, own = (
            profile(fit.problem, fit.posterior, parameters, fit.place),
            np.ix_(fitted, fitted),
        )
        covariance = np.zeros(found.curvature.shape)
        covariance[own] = np.linalg.inv(found.curvature[own] + np.diag(fit.prior_weight[fitted]))
        # Column j is the change of every parameter if the centre of j is off by its width.
        shifts = np.where(
            fitted,
            covariance * fit.prior_weight,
            np.eye(len(fitted)) - covariance @ found.curvature,
        )
        strengths, directions = np.linalg.eigh(fit.overdispersion * found.curvature)
        noise = covariance @ directions * np.sqrt(np.maximum(strengths, 0.0))
        self.noise = (found.follows @ noise).T
        for source in self.by_source:
            self.by_source[source] = (
                found.follows @ shifts[:, [one.source == source for one in parameters]]
            ).T
        errors = np.linalg.norm(np.hstack([noise, shifts[:, fitted]]), axis=1)
        for one, widths, error in zip(parameters, fit.place, errors, strict=True):
            if one.role != "held":
                slope = one.range.slope(one.centre, one.width, widths)
                self.table[one.name] = {
                    "value": float(one.value(widths)),
                    "error": float(slope * error),
                }
            if one.role == "prior":
                self.table[one.name] |= {"prior": one.centre, "prior_width": one.width}
