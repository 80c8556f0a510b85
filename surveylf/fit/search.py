"""The search for the best Galaxy and dust: on a part of the sky first, and then on all of it."""

from dataclasses import replace

import numpy as np

from surveylf.core import thresholds
from surveylf.core.arrays import Array
from surveylf.fit.assumptions import parameters_of
from surveylf.fit.dust_map import DustFit
from surveylf.fit.galaxy_fit import GalaxyFit, fit_galaxy
from surveylf.fit.problem import Problem
from surveylf.solvers.newton import Factorised
from surveylf.solvers.posterior import Posterior

ROUGH_STEPS = 25
_MOST_DUST_ROUNDS = 3


def at_centres(problem: Problem, posterior: Posterior) -> GalaxyFit:
    parameters = parameters_of(problem.assumptions, problem.settings, problem.counts)
    return GalaxyFit(problem, posterior, parameters, np.zeros(len(parameters)))


def annealed(problem: Problem) -> GalaxyFit:
    """A whole Galaxy, roughly fitted by a path that avoids the objective's false minima.

    While its numbers are wrong, the groups trade stars to make up for that, and seldom trade them
    back. So the numbers are first fitted under a far firmer prior on the HR diagrams, and those
    diagrams are then drawn anew.
    """
    sparse = [one.on_sparse_sky() for one in problem.layouts]
    firm = problem.on_sky(sparse).with_firmness(thresholds.FIRST_FIRMNESS)
    fit = at_centres(*fitted_from(firm, firm.start(), ROUGH_STEPS))
    fit = searched(fit, 1.0, None, thresholds.ROUGHLY_SETTLED_GAIN)
    plain = fit.problem.with_firmness(1.0)
    fit = _refitted(fit, plain, plain.start())
    if sparse == list(problem.layouts):
        return fit
    fit = searched(fit, 1.0, None, thresholds.ROUGHLY_SETTLED_GAIN)
    return _refitted(fit, fit.problem.on_sky(problem.layouts), fit.posterior.solution.x)


def fitted_from(problem: Problem, start: Array, steps: int) -> tuple[Problem, Posterior]:
    """A rough fit at a smoothing of one, beside the quasars that `start` leaves room for."""
    problem = problem.with_quasars(start)
    return problem, problem.fit(problem.objective(1.0), start, steps)


def _refitted(fit: GalaxyFit, problem: Problem, start: Array) -> GalaxyFit:
    problem, posterior = fitted_from(problem, start, 2 * ROUGH_STEPS)
    return replace(fit, problem=problem, posterior=posterior, slopes=None)


def settled(fit: GalaxyFit, smoothing: float, dust: DustFit | None) -> GalaxyFit:
    """The last search. It goes on while the numbers lie farther from their priors than true ones.

    They may then be making up for stars that are in the wrong group, and the objective is almost
    level for a few steps before those stars change over.
    """
    fit = searched(fit, smoothing, dust, thresholds.SETTLED_GAIN)
    offsets = fit.offsets[fit.prior_weight > 0]
    if offsets @ offsets <= len(offsets):
        return fit
    return searched(fit, smoothing, None, thresholds.SETTLED_GAIN_IF_IN_DOUBT)


def searched(fit: GalaxyFit, smoothing: float, dust: DustFit | None, gain: float) -> GalaxyFit:
    """The best Galaxy. A dust map has a likelihood of its own, so the two are fitted in turn."""

    def refit(problem: Problem, x: Array, near: Factorised | None) -> Posterior:
        return problem.fit(problem.objective(smoothing), x, ROUGH_STEPS, near)

    gain *= fit.problem.overdispersion
    if not dust:
        return fit_galaxy(fit, refit, gain)
    for _ in range(1 if dust.is_foreground else _MOST_DUST_ROUNDS):
        before, last = fit.objective, fit.posterior.solution
        problem = dust.improve(fit.problem.with_pilot_from(last.x), fit.posterior.phi)
        fit = replace(fit, problem=problem, posterior=refit(problem, last.x, last.factor))
        fit = fit_galaxy(fit, refit, gain)
        # Rounds that gain nothing only trade the map's near dust against its foreground.
        if before - fit.objective < gain:
            break
    return fit
