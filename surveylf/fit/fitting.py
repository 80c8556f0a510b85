"""From a rough fit to a Result."""

import math
from copy import copy
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from surveylf.core import thresholds
from surveylf.core.arrays import Array
from surveylf.core.errors import warn
from surveylf.core.ledger import Ledger
from surveylf.core.progress import log
from surveylf.fit.assumptions import held_level_of_map
from surveylf.fit.covariance import uncertainty_of
from surveylf.fit.galaxy_fit import GalaxyErrors, GalaxyFit
from surveylf.fit.goodness import compare_with_model, observed_marginals
from surveylf.fit.model_error import Conditions, shapes_of, widths_for, with_model_error
from surveylf.fit.problem import Problem
from surveylf.fit.rough import RoughFit
from surveylf.fit.search import ROUGH_STEPS, searched, settled
from surveylf.fit.tables import TableMaker
from surveylf.fit.upper_limits import UpperLimits
from surveylf.results.disc import FittedSample, Result
from surveylf.results.estimates import Estimator
from surveylf.solvers.newton import Factorised
from surveylf.solvers.posterior import Posterior
from surveylf.solvers.smoothing import choose_smoothing


def finish_fit(rough: RoughFit, smoothing: float | None) -> Result:
    """Fit with the given strength of the penalty, or with the one that predicts best."""
    fit, problem, strength = rough.fit, rough.problem, smoothing or 1.0
    if strength != 1.0:
        posterior = problem.fit(problem.objective(strength), fit.posterior.solution.x, ROUGH_STEPS)
        fit = replace(fit, posterior=posterior, slopes=None)
    dust, scores = copy(rough.dust), dict[float, float]()  # the rough fit may be finished again
    if dust or not problem.assumptions.galaxy.is_whole:
        fit = searched(fit, strength, dust, thresholds.ROUGHLY_SETTLED_GAIN)
    if smoothing is None and not problem.assumptions.galaxy.is_whole:
        problem = fit.problem
        strength, posterior, scores = choose_smoothing(
            lambda trial, x: problem.fit(problem.objective(trial), x, ROUGH_STEPS), fit.posterior
        )
        fit = replace(fit, posterior=posterior)
    fit = settled(fit, strength, dust)
    problem, smoothing, last = fit.problem, strength, fit.posterior
    posterior = problem.fit(problem.objective(smoothing), last.solution.x, first=last.latest_factor)
    fit = replace(fit, posterior=posterior)
    if dust:
        problem = dust.with_errors(problem)
        fit = _with_dust_held(replace(fit, problem=problem))
    log.info("Working out the errors, at a smoothing of %g", smoothing)
    errors = GalaxyErrors(fit)
    account = _account(fit, errors, smoothing, scores)
    alone = {problem.assumptions.galaxy.name: posterior.held_out_log_likelihood}
    account["galaxy_trials"] = rough.scores or alone
    curvature = problem.error_curvature(posterior.solution.x, smoothing)
    if dust:
        account["dust_map"] = dust.account | {"asked": "dust-map" in problem.settings.free}
    result = _result(problem, posterior, curvature, account, errors)
    if dust and dust.complaint:
        warn(dust.complaint, result.warnings)
    log.info("Finished: %r", result)
    return result


def _with_dust_held(fit: GalaxyFit) -> GalaxyFit:
    kept = [index for index, one in enumerate(fit.parameters) if one.source != "dust"]
    is_uncertain = fit.problem.settings.systematics.dust_fraction > 0
    held = held_level_of_map(fit.problem.assumptions) if is_uncertain else []
    parameters = [*(fit.parameters[index] for index in kept), *held]
    offsets = np.pad(fit.offsets[kept], (0, len(held)))
    return replace(fit, parameters=parameters, offsets=offsets, slopes=None)


def _account(
    fit: GalaxyFit, errors: GalaxyErrors, smoothing: float, scores: dict[float, float]
) -> dict[str, Any]:
    posterior, solution = fit.posterior, fit.posterior.solution
    numbers = np.concatenate([one.quasar_numbers for one in fit.problem.samples])
    quasars, table = float(numbers.sum()), dict(errors.table)
    zero_points = [
        one.kernel.astrometry.zero_point_mas
        for one in fit.problem.samples
        if one.layout.counts.grid.parallax_edges is not None
    ]
    return {
        "parallaxes": fit.problem.parallaxes,
        **({"zero_point_mas": zero_points[0]} if zero_points else {}),
        **({"error_factor": table.pop("error_factor")} if "error_factor" in table else {}),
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
        "fitted_parameters": table,
        "quasars": quasars,
        "overdispersion": fit.problem.overdispersion,
    }


def _result(
    problem: Problem,
    posterior: Posterior,
    curvature: Factorised,
    account: dict[str, Any],
    galaxy_errors: GalaxyErrors,
) -> Result:
    given, phi = problem.assumptions, posterior.phi
    total_error, errors = posterior.node_errors()
    samples, seen = [], []
    for one in problem.samples:
        counts, marginals = one.layout.counts, one.marginals(phi)
        residuals = compare_with_model(one.layout, marginals)
        samples.append(FittedSample(counts.survey_name, counts.selection, counts.ledger, residuals))
        seen.append(UpperLimits(one.kernel, observed_marginals(counts), marginals, phi))
    conditions = Conditions.of(problem, phi, [one.residuals for one in samples])
    stars, photometry = phi * problem.samples.volume, problem.counts[0].photometry
    known = uncertainty_of(problem, posterior, curvature, galaxy_errors)
    fitted = Estimator(problem.basis, phi, stars, known)
    shapes = shapes_of(fitted, given.galaxy, photometry.sun_abs_mag, conditions)
    known = with_model_error(known, shapes, widths_for(problem.settings.systematics))

    def limits(members: Array, abs_mag: Array) -> Array:
        return np.min([one.of(members, abs_mag) for one in seen], axis=0)

    tables = TableMaker(Estimator(problem.basis, phi, stars, known), given.galaxy, limits)
    result = Result(
        lf=tables.components(),
        groups=tables.groups(),
        coefficients=phi,
        coefficient_error_dex=np.dstack([errors, total_error]) / math.log(10.0),
        coefficient_stars=stars,
        basis=problem.basis,
        residuals=samples[0].residuals,
        galaxy=given.galaxy,
        model=given.model,
        dust_factor=1.0 if given.dust_map else given.dust_factor,
        dust_map=given.whole_map() if given.dust_map else None,
        photometry=photometry,
        survey_name=samples[0].survey_name,
        citation="; ".join(dict.fromkeys(one.citation for one in problem.counts if one.citation)),
        selection=samples[0].selection,
        ledger=sum((one.ledger for one in samples), Ledger()),
        fit=account | {"error_conditions": asdict(conditions)},
        warnings=list(dict.fromkeys(text for one in problem.counts for text in one.warnings)),
        per_area=tables.per_area(),
        joint=tuple(samples) if len(samples) > 1 else (),
        uncertainty=known,
    )
    _add_warnings(result, conditions)
    return result


def _add_warnings(result: Result, conditions: Conditions) -> None:
    if not result.converged:
        warn(
            "The fit did not converge, so its values may be far from the best ones. "
            "Raise fit.max_steps, or free fewer parts of the Galaxy.",
            result.warnings,
        )
    if callable(result.model) and result.galaxy.is_whole and conditions.is_local:
        warn(
            "The model was taken to be local, so the shapes of the discs and the halo were not "
            "fitted. If it reads them, give it the attribute is_global = True.",
            result.warnings,
        )
    complaints = [
        f"Sample {number}: {text}" if result.joint else text
        for number, one in enumerate(result.samples, start=1)
        if (text := one.residuals.complaint())
    ]
    complaints += filter(None, [conditions.complaint(result.galaxy)])
    for complaint in complaints:
        warn(complaint, result.warnings)
    if result.constrained_range is None:
        cause = "The model must describe them first." if complaints else "Add stars, or more sky."
        warn(
            "The counts constrain the total luminosity function at no absolute magnitude, so its "
            f"values are no measurement. {cause}",
            result.warnings,
        )
