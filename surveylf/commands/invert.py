"""From counts to luminosity functions, and the folder that holds them."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from surveylf.binning.checks.plausibility import check_counts
from surveylf.binning.counts import Counts, load_counts, without_parallaxes
from surveylf.binning.joint import as_samples
from surveylf.commands.docstrings import with_shared_keywords
from surveylf.core.errors import SurveyLFError, warn
from surveylf.core.files import (
    PathLike,
    as_list,
    check_writable_folder,
    file_or_in_folder,
)
from surveylf.core.section import parse
from surveylf.core.threads import one_blas_thread
from surveylf.dust.loading import load_dust
from surveylf.fit.assumptions import Assumptions, depth_of
from surveylf.fit.fitting import finish_fit
from surveylf.fit.rough import set_up
from surveylf.fit.settings import FitSettings
from surveylf.galaxy.loading import candidate_galaxies
from surveylf.galaxy.models import Model
from surveylf.galaxy.parameters import Galaxy
from surveylf.results.base import Origin
from surveylf.results.disc import Result
from surveylf.selection.motions import MotionLimits
from surveylf.settings import (
    BINNING_KEYS,
    Config,
    Settings,
    model_for,
    resolve_settings,
    settings_from_keywords,
    settings_record,
)


class Inversion:
    """Counts and their kernel, which every fit reuses. `prepare_inversion` makes one.

    Parameters
    ----------
    counts : Counts, or a list of them
        The counts to fit. Several are samples that share no stars.
    settings : Settings
        The settings, already resolved.
    inputs : list
        What the counts came from. Paths among them are named in run.toml.
    store_counts : bool
        Whether a result's folder also gets counts.fits.
    """

    def __init__(
        self,
        counts: Counts | Sequence[Counts],
        settings: Settings,
        inputs: Sequence[Any],
        store_counts: bool = False,
    ) -> None:
        given = [counts] if isinstance(counts, Counts) else counts
        self._origin = Origin.of(inputs, given[0] if store_counts and len(given) == 1 else None)
        # What this fit is allowed must not stay among the warnings of the caller's counts.
        samples = [replace(one, warnings=list(one.warnings)) for one in given]
        for one in samples:
            check_counts(one, settings.allow)
        zero_point = settings.fit.zero_point_mas
        model = settings.model if "model" in settings.model_fields_set else None
        candidates = [
            Assumptions(
                galaxy,
                model_for(settings, galaxy),
                load_dust(settings.dust, galaxy.dust),
                zero_point,
            )
            for galaxy in candidate_galaxies(settings.galaxy, model, depth_of(samples))
        ]
        with one_blas_thread():
            self.rough_fit = set_up(
                samples, candidates, settings.fit, settings.row_losses, settings.dust is not None
            )
        chosen = self.rough_fit.given
        tried = len(self.rough_fit.scores)
        self._choice = "as given" if settings.galaxy is not None else _reason(tried, model)
        # With the counts' own selection and the whole Galaxy, run.toml repeats the run from stars.
        used: dict[str, Any] = {"galaxy": chosen.galaxy, "model": chosen.model}
        if len(samples) == 1:
            binning = parse(Settings, samples[0].settings, "The counts' settings")
            used |= {key: getattr(binning, key) for key in BINNING_KEYS}
            if binning.parallaxes:
                zero_point = chosen.astrometry(samples[0]).zero_point_mas
                used["fit"] = settings.fit.model_copy(update={"zero_point_mas": zero_point})
        self._settings = settings.model_copy(update=used)

    def fit(self, smoothing: float | None = None, *, out: PathLike | None = None) -> Result:
        """Fit with this strength of the penalty, or else as the settings say.

        Parameters
        ----------
        smoothing : float, optional
            The strength of the penalty, without a unit.
        out : path, optional
            The folder to write. Without it nothing is written; see `Result.write`.

        Returns
        -------
        Result
            The fit.
        """
        settings = self._settings
        if smoothing is not None:
            fit = parse(FitSettings, dict(settings.fit) | {"smoothing": smoothing}, "fit")
            settings = settings.model_copy(update={"fit": fit})
        if out is not None:
            check_writable_folder(out)
        with one_blas_thread():
            result = finish_fit(self.rough_fit, settings.fit.smoothing)
        result.fit["galaxy_choice"] = self._choice
        result = replace(result, settings=settings_record(settings), origin=self._origin)
        if out is not None:
            result.write(out)
        return result

    def __repr__(self) -> str:
        return f"<Inversion of {' and '.join(map(repr, self.rough_fit.problem.counts))}>"


@with_shared_keywords
def invert(
    source: Counts | PathLike | Sequence[Counts | PathLike],
    *,
    out: PathLike | None = None,
    config: Config = None,
    galaxy: Galaxy | Mapping[str, Any] | PathLike | None = None,
    model: Model | None = None,
    dust: Any = None,
    parallaxes: bool | None = None,
    row_losses: bool | None = None,
    allow: str | Sequence[str] | None = None,
    fit: Mapping[str, Any] | None = None,
    smoothing: float | None = None,
    free: str | Sequence[str] | None = None,
) -> Result:
    """Fit luminosity functions to counts.

        result = invert("counts.fits", out="result")
        result = invert(["part1.fits", "part2.fits"], model="epicyclic", fit={"free": ["dust"]})

    The selection and the grid are those of the counts, and so is the dust unless it is given.

    Parameters
    ----------
    source : Counts, path, or a list of them
        Counts, a counts.fits or the folder of a run. Parts of one sample are added up. Samples that
        differ in their magnitudes or their sky are fitted together.
    parallaxes : bool, optional
        Whether to fit the parallaxes. By default they are fitted if the counts hold them.
    out : path, optional
        The folder to write. Without it nothing is written; see `Result.write`.

    Returns
    -------
    Result
        The luminosity functions, and the account of the fit.
    """
    settings = settings_from_keywords(locals())
    if out is not None:
        check_writable_folder(out)
    return open_inversion(source, settings).fit(out=out)


@with_shared_keywords
def prepare_inversion(
    source: Counts | PathLike | Sequence[Counts | PathLike],
    *,
    config: Config = None,
    galaxy: Galaxy | Mapping[str, Any] | PathLike | None = None,
    model: Model | None = None,
    dust: Any = None,
    parallaxes: bool | None = None,
    row_losses: bool | None = None,
    allow: str | Sequence[str] | None = None,
    fit: Mapping[str, Any] | None = None,
    smoothing: float | None = None,
    free: str | Sequence[str] | None = None,
) -> Inversion:
    """The first half of `invert`: check the counts and build the kernel, to be fitted many times.

        inversion = prepare_inversion("counts.fits")
        results = [inversion.fit(smoothing) for smoothing in (0.1, 1, 10)]

    Parameters
    ----------
    source : Counts, path, or a list of them
        Counts, a counts.fits or the folder of a run. Parts of one sample are added up. Samples that
        differ in their magnitudes or their sky are fitted together.
    parallaxes : bool, optional
        Whether to fit the parallaxes. By default they are fitted if the counts hold them.

    Returns
    -------
    Inversion
        Its `fit` gives a Result.
    """
    return open_inversion(source, settings_from_keywords(locals()))


def open_inversion(source: Any, settings: Settings) -> Inversion:
    parts = [_counts_or_file(part) for part in as_list(source)]
    samples = _with_parallaxes_as_asked(_samples_of(parts), settings)
    for counts in samples:
        for message in counts.warnings:
            warn(message)
        _warn_of_unused_settings(settings, counts)
    if settings.dust is None:
        settings = settings.model_copy(update={"dust": _dust_of(samples)})
    return Inversion(samples, settings, parts)


def _dust_of(samples: Sequence[Counts]) -> Any:
    named = [one.settings["dust"] for one in samples if "dust" in one.settings]
    if any(dust != named[0] for dust in named):
        raise SurveyLFError(
            "These counts were binned with different dust, and one fit has one dust. Name it with "
            "--dust."
        )
    return resolve_settings({"dust": named[0]}).dust if named else None


def _reason(tried: int, model: Model | None) -> str:
    suits = "the catalogue's depth" if model is None else "the model"
    if tried <= 1:
        return f"chosen to suit {suits}"
    return f"the best at predicting the counts, of {tried} presets that suit {suits}"


def _with_parallaxes_as_asked(samples: list[Counts], settings: Settings) -> list[Counts]:
    counted = [one.grid.parallax_edges is not None for one in samples]
    if settings.parallaxes and not any(counted):
        raise SurveyLFError(
            "These counts hold no parallaxes. Bin the stars again with --parallaxes."
        )
    declined = "parallaxes" in settings.model_fields_set and not settings.parallaxes
    return [
        without_parallaxes(one) if has and declined else one
        for one, has in zip(samples, counted, strict=True)
    ]


def _counts_or_file(part: Any) -> Counts | Path:
    if isinstance(part, Counts):
        return part
    if not isinstance(part, str | os.PathLike):
        raise SurveyLFError(
            f"invert takes counts, not a {type(part).__name__}. Give a table of stars to run, or "
            "to bin_stars first."
        )
    return file_or_in_folder(part, "counts.fits")


def _samples_of(parts: list[Counts | Path]) -> list[Counts]:
    if not parts:
        raise SurveyLFError("No counts were given. Name at least one counts.fits.")
    loaded = ((str(one), one if isinstance(one, Counts) else load_counts(one)) for one in parts)
    # Warnings are about to be added, and the caller's Counts must stay as they are.
    return [replace(one, warnings=list(one.warnings)) for one in as_samples(loaded)]


def _warn_of_unused_settings(settings: Settings, counts: Counts) -> None:
    asked = settings_record(settings, settings.model_fields_set.intersection(BINNING_KEYS))
    binned = {"survey": counts.survey_name, "parallaxes": False} | counts.settings
    if "grid" in asked:  # as binning would have completed it, in whichever release that was
        limits = counts.grid.mag_edges[[0, -1]].tolist()
        slowest = MotionLimits.described_in(counts.selection).least(limits)
        suited = settings.grid.suited_to(limits, slowest)
        if parse(Settings, counts.settings, "The counts' settings").grid in (settings.grid, suited):
            del asked["grid"]
    if unused := [key for key in BINNING_KEYS if key in asked and asked[key] != binned.get(key)]:
        warn(
            f"The counts were binned with another {' and '.join(unused)} than the settings give, "
            "and are fitted as they were binned. To change that, bin the stars again.",
            counts.warnings,
        )
