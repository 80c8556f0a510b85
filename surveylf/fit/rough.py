"""The first half of a fit: a rough solution, under the Galaxy and the dust that suit the counts."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from surveylf.binning.counts import Counts
from surveylf.core import thresholds
from surveylf.core.arrays import Array
from surveylf.core.errors import SurveyLFError
from surveylf.core.progress import log
from surveylf.dust.loading import check_dust_covers
from surveylf.dust.model import NoDust
from surveylf.fit.assumptions import Assumptions, depth_of, freed
from surveylf.fit.dust_map import DustFit, is_behind_the_dust, layer_fails
from surveylf.fit.galaxy_fit import GalaxyFit
from surveylf.fit.problem import Problem
from surveylf.fit.profile import profile
from surveylf.fit.search import ROUGH_STEPS, annealed, at_centres, fitted_from
from surveylf.fit.settings import FitSettings, Freedom, check_freedoms
from surveylf.galaxy.distance_scale import require_distance_scale
from surveylf.kernel.layout import CellLayout
from surveylf.solvers.posterior import Posterior
from surveylf.solvers.smoothing import held_out_gain
from surveylf.solvers.surface import GroupedSurface

# A rival is given up after a few steps if it is this many times further behind than it can gain.
_FIRST_STEPS, _CATCHING_UP, _LEAST_GAIN = 8, 8.0, 100.0
_OF_MOTIONS: tuple[Freedom, ...] = ("ellipsoid", "solar-motion", "potential")


@dataclass(frozen=True)
class RoughFit:
    """A rough fit at a smoothing of one. The numbers of a whole Galaxy are roughly fitted too."""

    given: Assumptions
    """With every number at the centre of its prior."""
    fit: GalaxyFit
    scores: dict[str, float] = field(default_factory=dict)
    """The held-out log likelihood of each Galaxy that was tried."""
    dust: DustFit | None = None
    """The fit of the dust map, if there is one."""

    @property
    def problem(self) -> Problem:
        return self.fit.problem

    @property
    def posterior(self) -> Posterior:
        return self.fit.posterior


def fit_roughly(problem: Problem) -> RoughFit:
    log.info("Fitting roughly under the Galaxy '%s'", problem.assumptions.galaxy.name)
    if problem.assumptions.galaxy.is_whole:
        return RoughFit(problem.assumptions, annealed(problem))
    problem, first = fitted_from(problem, problem.start(), 2 * ROUGH_STEPS)
    x = first.solution.x
    problem = problem.with_quasars(x)
    # The first pilot is drawn from a blurred diagram, and the second from a sharp one.
    return _refitted_with_pilot(problem, _refitted_with_pilot(problem, x).posterior.solution.x)


def _refitted_with_pilot(problem: Problem, x: Array) -> RoughFit:
    problem = problem.with_pilot_from(x)
    posterior = problem.fit(problem.objective(1.0), x, ROUGH_STEPS)
    return RoughFit(problem.assumptions, at_centres(problem, posterior))


def _best_of(rough: RoughFit, candidates: Sequence[Assumptions]) -> RoughFit:
    """Whichever of the fit's own and the other assumptions predicts best."""
    first, own = rough, rough.given
    if len(candidates) == 1:
        return rough
    best = rough.posterior
    scores = {own.galaxy.name: best.held_out_log_likelihood}
    for given in (one for one in candidates if one.galaxy is not own.galaxy):
        if given.galaxy.is_whole and not own.galaxy.is_whole and _local_suffices(rough):
            continue
        assumptions = replace(given, dust_map=own.dust_map)
        rival = Problem(rough.problem.layouts, assumptions, rough.problem.settings)
        is_afresh = given.galaxy.is_whole or own.galaxy.is_whole
        if is_afresh:
            trial = fit_roughly(rival)
        else:
            start = _carried(first, rival)
            rival = rival.with_quasars(start).with_pilot(first.problem.pilot)
            trial = RoughFit(assumptions, at_centres(rival, _try_rival(rival, start, best)))
        scored = trial.posterior
        scores[given.galaxy.name] = scored.held_out_log_likelihood
        if held_out_gain(scored, best)[0] > 0:
            # From the start again, so that naming this Galaxy would give the very same result.
            rough = trial if is_afresh or own.dust_map else fit_roughly(rival)
            best = rough.posterior
    return replace(rough, scores=scores)


def _local_suffices(rough: RoughFit) -> bool:
    """Whether the stars are near, and move as the local Galaxy says. Its numbers are not fitted."""
    problem = rough.problem
    if depth_of(problem.counts) > thresholds.LOCAL_UP_TO_DEPTH:
        far = problem.share_beyond_local_reach(rough.posterior.phi)
        if far >= thresholds.LEAST_FAR_SHARE_TO_TRY_WHOLE:
            return False
    if set(problem.settings.free) & set(_OF_MOTIONS):  # the user has chosen the other remedy
        return True
    numbers = [one for part in _OF_MOTIONS for one in freed(rough.given, part)]
    found = profile(problem, rough.posterior, numbers, np.zeros(len(numbers)))
    curvature = found.curvature + problem.overdispersion * np.eye(len(numbers))
    gain = 0.5 * float(found.gradient @ np.linalg.solve(curvature, found.gradient))
    return gain < thresholds.ROUGHLY_SETTLED_GAIN + thresholds.MOST_GAIN_PER_STAR * problem.stars


def _try_rival(rival: Problem, start: Array, best: Posterior) -> Posterior:
    """A rough fit, cut short if a few steps show that it cannot catch up with the best."""
    objective = rival.objective(1.0)
    trial = rival.fit(objective, start, _FIRST_STEPS)
    behind = trial.solution.value - best.solution.value
    if behind > _CATCHING_UP * max(trial.solution.remaining, _LEAST_GAIN):
        return trial
    return rival.fit(objective, trial.solution.x, ROUGH_STEPS - _FIRST_STEPS, trial.solution.factor)


def _carried(rough: RoughFit, new: Problem) -> Array:
    """A start with the same HR diagram; each component takes the mix of the nearest old one."""
    old = rough.problem
    sigmas_old, sigmas_new = (
        np.log([one.sigma_z_kms for one in problem.assumptions.galaxy.components])
        for problem in (old, new)
    )
    nearest = np.abs(sigmas_new[:, None] - sigmas_old).argmin(axis=1)
    surface = old.surface
    assert isinstance(surface, GroupedSurface)
    levels, knots = np.split(rough.posterior.solution.x, [surface.levels])
    return np.append(levels, knots.reshape(surface.mix_shapes[0])[..., nearest])


def _dust_fails(problem: Problem, phi: Array) -> bool:
    """Far above the dust only colours count, since it hardly changes the numbers of stars."""
    if problem.assumptions.galaxy.is_whole and is_behind_the_dust(problem, phi):
        return DustFit(problem, phi).finds_reddening(problem, phi)
    return layer_fails(problem, phi)


def set_up(
    counts: Sequence[Counts],
    candidates: Sequence[Assumptions],
    settings: FitSettings,
    row_losses: bool,
    dust_is_given: bool,
) -> RoughFit:
    """Check that a fit makes sense, build the kernel, and fit roughly under the best candidate.

    The dust map is fitted if that is asked for, or if no dust is given and the layer fails.
    """
    if (stars := min(one.n.sum() for one in counts)) < thresholds.LEAST_STARS_TO_FIT:
        raise SurveyLFError(
            f"The selection holds {stars:,} stars, and an inversion needs at least "
            f"{thresholds.LEAST_STARS_TO_FIT}, better tens of thousands. Widen the limits."
        )
    check_freedoms(
        settings,
        any(one.grid.parallax_edges is not None for one in counts),
        not isinstance(candidates[0].given_dust, NoDust),
    )
    for candidate in candidates:
        require_distance_scale(candidate.galaxy, candidate.model)
    for one in counts:
        check_dust_covers(candidates[0].given_dust, one.exposure.coverage)
    layouts = [CellLayout(one, row_losses) for one in counts]
    rough = fit_roughly(Problem(layouts, candidates[0], settings))
    if "dust-map" not in settings.free:
        rough = _best_of(rough, candidates)
        is_open = not dust_is_given and "dust" not in settings.free
        if not (is_open and _dust_fails(rough.problem, rough.posterior.phi)):
            return rough
    dust = DustFit(rough.problem, rough.posterior.phi)
    behind = dust.improve(rough.problem, rough.posterior.phi)
    if rough.given.galaxy.is_whole:
        # From the centres again, since the wrong dust has pulled the numbers far from them.
        mapped = replace(rough.given, dust_map=behind.assumptions.dust_map)
        rough = fit_roughly(Problem(layouts, mapped, settings))
    else:
        rough = _refitted_with_pilot(behind, rough.posterior.solution.x)
    # Behind the wrong dust, the wrong Galaxy may predict best.
    best = _best_of(rough, candidates)
    if (chosen := best.given).galaxy is not rough.given.galaxy:
        # From the start again, behind that Galaxy's own layer.
        alone = [replace(chosen, dust_map=None)]
        return replace(
            set_up(counts, alone, settings, row_losses, dust_is_given), scores=best.scores
        )
    return replace(best, dust=dust)
