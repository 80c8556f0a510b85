"""The numbers of the Galaxy from the counts themselves, and what their errors do to the LFs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import get_args

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import lsq_linear

from surveylf.core.arrays import Array
from surveylf.core.errors import SurveyLFError
from surveylf.core.progress import log
from surveylf.fit.assumptions import Parameter, Source
from surveylf.fit.problem import Problem
from surveylf.fit.profile import Profile, profile, trial_steps
from surveylf.solvers.newton import Factorised
from surveylf.solvers.posterior import Posterior

_LONGEST_MOVE_WIDTHS = 2.0
_SHORTEST_MOVE_WIDTHS = 0.02
_LONGEST_SHAPE_CHANGE = 2.0
_MOST_ROUNDS = 25
_FIRST_DAMPING, _MOST_DAMPING = 1.2, 4.0
_DEGENERATE_ERROR_WIDTHS = 3.0

Refit = Callable[[Problem, Array, Factorised], Posterior]
"""Fits Φ anew under changed assumptions, from a starting point and the curvature near it."""


@dataclass(frozen=True)
class GalaxyFit:
    """A fit of Φ under assumptions whose parameters lie `offsets` widths from their centres."""

    problem: Problem
    posterior: Posterior
    parameters: Sequence[Parameter]
    offsets: Array
    converged: bool = True
    slopes: Profile | None = None
    """As they were before the last step of a search, which was too short to change them."""

    @property
    def fitted(self) -> Array:
        return np.array([one.role != "held" for one in self.parameters], dtype=bool)

    @property
    def prior_weight(self) -> Array:
        has_prior = np.array([one.role == "prior" for one in self.parameters])
        return self.problem.overdispersion * has_prior

    @property
    def objective(self) -> float:
        """The one function that a fit minimises: equation (2) of docs/method.md."""
        priors = 0.5 * float(self.prior_weight @ self.offsets**2)
        return self.posterior.solution.value + self.problem.samples.quasar_cost + priors


def fit_galaxy(fit: GalaxyFit, refit: Refit, settled_gain: float) -> GalaxyFit:
    """Damped Newton steps in the parameters within a trust region, with Φ fitted anew after each.

    A step is kept only if it lowers the objective. The search ends when one that the trust region
    did not cut short both promises and gains less than `settled_gain`.
    """
    fitted, reach, damping = fit.fitted, _LONGEST_MOVE_WIDTHS, _FIRST_DAMPING
    parameters = [one for one, own in zip(fit.parameters, fitted, strict=True) if own]
    for _ in range(_MOST_ROUNDS if parameters else 0):
        offsets, weight = fit.offsets[fitted], fit.prior_weight[fitted]
        found = profile(fit.problem, fit.posterior, fit.parameters, fit.offsets)
        curvature = found.curvature[np.ix_(fitted, fitted)] + np.diag(weight)
        gradient = found.gradient[fitted] + weight * offsets
        _check_determined(curvature, parameters)
        room = np.transpose([one.limits for one in parameters]) - offsets
        while True:
            move = _newton_move(damping * curvature, gradient, np.clip(room, -reach, reach))
            slope, bend = -move @ gradient, 0.5 * move @ curvature @ move
            promised, trial = slope - damping * bend, _moved(fit, move, found, refit)
            gain, length = fit.objective - trial.objective, float(np.abs(move).max())
            # The curvature rests on a sample of cells, and a step seeks out where it is too low.
            damping = float(np.clip((slope - gain) / max(bend, 1e-12), 1.0, _MOST_DAMPING))
            if gain > 0:
                break
            if promised < settled_gain or length < _SHORTEST_MOVE_WIDTHS:
                return replace(fit, converged=True, slopes=found)
            reach = length / 3
        fit = trial
        log.info("A step in the Galaxy's numbers lowered the objective by %.1f", gain)
        if max(gain, promised) < settled_gain and length < reach:
            return replace(fit, converged=True, slopes=found)
        reach = min(2 * reach, _LONGEST_MOVE_WIDTHS)
    return replace(fit, converged=not parameters)


def _moved(fit: GalaxyFit, move: Array, found: Profile, refit: Refit) -> GalaxyFit:
    move = np.eye(len(fit.offsets))[:, fit.fitted] @ move
    assumptions, offsets = fit.problem.assumptions, fit.offsets + move
    for one, widths in zip(fit.parameters, offsets, strict=True):
        if one.role != "held":
            assumptions = one.write(assumptions, one.value(widths))
    start = fit.problem.surface.shifted(fit.posterior.solution.x, found.mag_shifts @ move)
    start += np.clip(found.shape_changes @ move, -_LONGEST_SHAPE_CHANGE, _LONGEST_SHAPE_CHANGE)
    problem = fit.problem.under(assumptions).shifted(found.mag_shifts @ move).with_quasars(start)
    posterior = refit(problem, start, fit.posterior.factor)
    return replace(fit, problem=problem, posterior=posterior, offsets=offsets, slopes=None)


def _newton_move(curvature: Array, gradient: Array, bounds: Array) -> Array:
    """The least of the parabola within the bounds."""
    upper = cholesky(curvature)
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


def _thickening(fit: GalaxyFit) -> Array:
    """The change in each component's log thickness, as (component, parameter), for each width."""
    given = fit.problem.assumptions
    steps, varied = trial_steps(given, fit.parameters, fit.offsets)
    return np.log([one.thickness_pc for one in varied] / given.thickness_pc).T / steps


class GalaxyErrors:
    """Independent errors of the parameters, and how each moves the fit.

    A move is a row: the change of the surface's parameters, then of each component's log thickness.
    The counts' noise moves the fitted parameters. So does an error in the centre of a prior, or in
    a held number, and these are the systematic errors.
    """

    def __init__(self, fit: GalaxyFit) -> None:
        parameters, fitted, size = fit.parameters, fit.fitted, fit.problem.surface.size
        self.table: dict[str, dict[str, float]] = {}
        self.noise = np.zeros((0, size + fit.problem.basis.components))
        self.by_source = dict.fromkeys(get_args(Source), self.noise)
        if not parameters:
            return
        found = fit.slopes or profile(fit.problem, fit.posterior, parameters, fit.offsets)
        own = np.ix_(fitted, fitted)
        covariance = np.zeros(found.curvature.shape)
        covariance[own] = np.linalg.inv(found.curvature[own] + np.diag(fit.prior_weight[fitted]))
        # Column j is the change of every parameter if the centre of j is off by its width.
        shifts = np.where(
            fitted,
            covariance * fit.prior_weight,
            np.eye(len(fitted)) - covariance @ found.curvature,
        )
        strengths, directions = np.linalg.eigh(fit.problem.overdispersion * found.curvature)
        noise = covariance @ directions * np.sqrt(np.maximum(strengths, 0.0))
        optimum_slopes = np.vstack([found.optimum_slopes, _thickening(fit)])
        self.noise = (optimum_slopes @ noise).T
        for source in self.by_source:
            self.by_source[source] = (
                optimum_slopes @ shifts[:, [one.source == source for one in parameters]]
            ).T
        errors = np.linalg.norm(np.hstack([noise, shifts[:, fitted]]), axis=1)
        for one, widths, error in zip(parameters, fit.offsets, errors, strict=True):
            if one.role != "held":
                slope = one.range.slope(one.centre, one.width, widths)
                self.table[one.name] = {
                    "value": float(one.value(widths)),
                    "error": float(slope * error),
                }
            if one.role == "prior":
                self.table[one.name] |= {"prior": one.centre, "prior_width": one.width}
