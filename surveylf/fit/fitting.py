"""From a rough fit to a Result."""

import math
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from surveylf.core.arrays import Array
from surveylf.core.errors import warn
from surveylf.fit.assumptions import held_level_of_map, parameters_of
from surveylf.fit.galaxy_fit import GalaxyErrors, GalaxyFit, fit_galaxy, fit_old_groups
from surveylf.fit.goodness import compare_with_model, observed_marginals
from surveylf.fit.model_error import ModelError
from surveylf.fit.problem import Problem
from surveylf.fit.rough import ROUGH_STEPS, RoughFit
from surveylf.fit.tables import ErrorBudget, TableMaker
from surveylf.fit.upper_limits import upper_limits
from surveylf.results.disc import Result
from surveylf.solvers.newton import Factorised
from surveylf.solvers.posterior import Posterior
from surveylf.solvers.smoothing import choose_smoothing

# The log likelihood that the last step in the Galaxy's numbers may gain. Gains fall fast.
_ROUGHLY_SETTLED, _SETTLED = 100.0, 10.0


def finish_fit(rough: RoughFit, smoothing: float | None) -> Result:
    """Fit with the given strength of the penalty, or with the one that predicts best."""
    problem, guide, posterior = rough.problem, rough.guide, rough.posterior
    parameters = parameters_of(problem.assumptions, problem.settings, problem.layout.counts)
    fit = GalaxyFit(problem, posterior, parameters, np.zeros(len(parameters)))

    strength, scores = smoothing or 1.0, dict[float, float]()
    dust = copy(rough.dust)  # the rough fit may be finished again

    def refit(new: Problem, x: Array) -> tuple[Problem, Posterior]:
        nonlocal guide
        guide = new.surface.level(x)
        new = dust.improve(new, new.surface.phi(x)) if dust else new
        return new, new.fit(new.objective(strength, guide), x, ROUGH_STEPS)

    fit = fit_galaxy(fit_old_groups(fit, refit), refit, _ROUGHLY_SETTLED)
    if smoothing is None:
        problem = fit.problem
        strength, posterior, scores = choose_smoothing(
            lambda trial, x: problem.fit(problem.objective(trial, guide), x, ROUGH_STEPS),
            fit.posterior,
        )
        fit = replace(fit, posterior=posterior)
    fit = fit_galaxy(fit, refit, _SETTLED)
    problem, smoothing = fit.problem, strength
    last = fit.posterior.solution
    posterior = problem.fit(problem.objective(smoothing, guide), last.x, first=last.factor)
    fit = replace(fit, posterior=posterior)
    if dust:
        problem = dust.with_errors(problem)
        fit = _with_dust_held(replace(fit, problem=problem))
    errors = GalaxyErrors(fit)
    account = _account(fit, errors, smoothing, scores) | {"galaxy_trials": rough.scores}
    cautious = problem.cautious(posterior.solution.factored_at, smoothing, guide)
    if dust:
        account["dust_map"] = dust.account | {"asked": "dust-map" in problem.settings.free}
    result = _result(problem, posterior, cautious, account, errors)
    if dust and dust.complaint:
        warn(dust.complaint, result.warnings)
    return result


def _with_dust_held(fit: GalaxyFit) -> GalaxyFit:
    kept = [index for index, one in enumerate(fit.parameters) if one.source != "dust"]
    is_uncertain = fit.problem.settings.systematics.dust_fraction > 0
    held = held_level_of_map(fit.problem.assumptions) if is_uncertain else []
    parameters = [*(fit.parameters[index] for index in kept), *held]
    return replace(fit, parameters=parameters, place=np.pad(fit.place[kept], (0, len(held))))


def _account(
    fit: GalaxyFit, errors: GalaxyErrors, smoothing: float, scores: dict[float, float]
) -> dict[str, Any]:
    posterior, solution = fit.posterior, fit.posterior.solution
    numbers = fit.problem.quasar_numbers
    quasars, parallaxes = (
        float(numbers.sum()),
        fit.problem.layout.counts.grid.parallax_edges is not None,
    )
    return {
        "parallaxes": parallaxes,
        **({"zero_point_mas": fit.problem.assumptions.zero_point_mas} if parallaxes else {}),
        "converged": bool(solution.converged and fit.converged),
        "remaining_log_likelihood": solution.remaining,
        "smoothing": smoothing,
        "smoothing_trials": [
            {"smoothing": strength, "held_out_log_likelihood": score}
            for strength, score in sorted(scores.items())
        ],
        "log_likelihood": posterior.log_likelihood - quasars,
        "effective_parameters": posterior.effective_parameters,
        "held_out_log_likelihood": posterior.held_out_log_likelihood
        - len(errors.table)
        - quasars
        - int(np.count_nonzero(numbers)),
        "fitted_parameters": errors.table,
        "quasars": quasars,
        "overdispersion": fit.overdispersion,
    }


def _result(
    problem: Problem,
    posterior: Posterior,
    cautious: Factorised,
    account: dict[str, Any],
    galaxy_errors: GalaxyErrors,
) -> Result:
    counts, given, phi = problem.layout.counts, problem.assumptions, posterior.phi
    total_error, errors = posterior.node_errors()
    marginals = problem.kernel.marginals(phi)
    problem.quasars.add_to(marginals, problem.quasar_numbers)
    residuals = compare_with_model(problem.layout, marginals)
    model_error = ModelError(problem, phi, residuals)
    limits = partial(upper_limits, problem.kernel, observed_marginals(counts), marginals, phi)
    tables = TableMaker(
        posterior, ErrorBudget(cautious, galaxy_errors, model_error, limits), problem
    )
    result = Result(
        lf=tables.components(given.galaxy),
        groups=tables.groups(given.galaxy),
        coefficients=phi,
        coefficient_error_dex=np.dstack([errors, total_error]) / math.log(10.0),
        coefficient_stars=phi * problem.kernel.volume,
        basis=problem.basis,
        residuals=residuals,
        galaxy=given.galaxy,
        model=given.model,
        dust_factor=1.0 if given.dust_map else given.dust_factor,
        dust_map=given.whole_map() if given.dust_map else None,
        photometry=counts.photometry,
        survey_name=counts.survey_name,
        citation=counts.citation,
        selection=counts.selection,
        ledger=counts.ledger,
        fit=account,
        warnings=list(counts.warnings),
    )
    _add_warnings(result, model_error)
    return result


def _add_warnings(result: Result, model_error: ModelError) -> None:
    if not result.converged:
        warn(
            "The fit did not converge, so its values may be far from the best ones. "
            "Raise fit.max_steps, or free fewer parts of the Galaxy.",
            result.warnings,
        )
    complaints = list(filter(None, [result.residuals.complaint(), model_error.complaint()]))
    for complaint in complaints:
        warn(complaint, result.warnings)
    if result.constrained_range is None:
        cause = "The model must describe them first." if complaints else "More stars are needed."
        warn(
            "The counts constrain the luminosity function at no absolute magnitude, so its values "
            f"are no measurement. {cause}",
            result.warnings,
        )
