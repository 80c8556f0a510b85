"""Fits of a whole Galaxy. The quick ones are coarse, and fit only a few of its numbers."""

import numpy as np
import pytest
from astropy.table import Table

import surveylf
from scripts import error_suite, validate_galaxy
from scripts.measures import Comparison, honesty, rms_dex, true_lf
from surveylf.dust.model import NoDust
from surveylf.fit.assumptions import Assumptions, parameters_of
from surveylf.fit.settings import FitSettings
from surveylf.galaxy.axisymmetric import axisymmetric
from surveylf.galaxy.loading import candidate_galaxies
from surveylf.galaxy.parameters import HOTTEST_THIN, number_at, with_number
from surveylf.simulate.motions import component_samplers

FITTED = {
    "components.thick.sigma_major_kms": 8.0,
    "components.thick.lag_kms": 12.0,
    "halo.slope": 0.4,
}
COARSE = {
    "grid": {
        "nside": 2,
        "pm_bins": 15,
        "pm_scale": 1.0,
        "pm_max": 300,
        "mag_step": 1,
        "colour_step": 0.15,
    },
    "fit": {"smoothing": 0.25, "abs_mag_range": (-3, 15), "abs_mag_step": 0.5, "colour_step": 0.12},
}


@pytest.fixture(scope="module")
def deep():
    whole = surveylf.load_galaxy("milky-way")
    components = tuple(whole.components[k] for k in (3, 5, 6))
    galaxy = whole.model_copy(update={"components": components, "priors": FITTED})
    return surveylf.simulate_disc(
        seed=3,
        stars=120_000,
        like="gaia",
        galaxy=galaxy,
        mag_range=(10, 20),
        min_latitude=40,
        dust="none",
    )


@pytest.fixture(scope="module")
def fitted(deep):
    return surveylf.run(deep.stars, config=deep.settings, **COARSE)


def comparison(result, mock, name):
    return Comparison.of(result, name, np.arange(-2, 15), true_lf(mock, np.arange(-2, 15), name))


def test_the_numbers_that_were_drawn_are_found(fitted, deep):
    assert fitted.converged and fitted.warnings == [] and fitted.model == "axisymmetric"
    for row in fitted.fitted_parameters:
        true = number_at(deep.galaxy, row["parameter"])
        assert true != row["prior"] == number_at(deep.settings.galaxy, row["parameter"])
        assert abs(row["value"] - true) < 0.4 * row["prior_width"] > row["error"]


def test_each_group_is_right_and_honest_despite_white_dwarfs_and_quasars(fitted, deep):
    groups = [comparison(fitted, deep, name) for name in validate_galaxy.GROUPS]
    for one in groups:
        rms, share = one.accuracy(4, 8)
        assert rms < 0.12 and share >= 0.6
    for name in validate_galaxy.GROUPS:
        means = fitted.means(range(4, 9), name=name)
        assert np.log10(means["phi_hi"] / means["phi"]).max() <= 0.2
    bins, within, worst = honesty(groups)
    assert within >= 0.85 * bins and worst < 0.5
    assert fitted.fit["quasars"] == pytest.approx(
        np.sum(deep.stars["true_component"] == -1), rel=0.3
    )


def test_constrained_is_a_promise_and_the_rest_has_an_upper_limit(fitted, deep):
    rows = fitted.groups[fitted.groups["constrained"]]
    assert np.log10(rows["phi_hi"] / rows["phi"]).max() <= 0.15
    halo = fitted.component("halo")
    unseen = halo[~halo["constrained"] & (halo["abs_mag"] > 9) & (halo["abs_mag"] < 13)]
    assert len(unseen) > 4
    assert np.all(true_lf(deep, unseen["abs_mag"], "halo") < unseen["phi_upper"].value)
    assert np.all(unseen["phi_upper"].value < true_lf(deep, unseen["abs_mag"]))


def test_the_lf_per_area_is_the_truth_summed_over_heights(fitted, deep, tmp_path):
    heights, centres = np.arange(-5000.0, 5001.0, 10.0), np.arange(4.0, 9.0)
    places = np.outer(heights - deep.galaxy.sun.height_pc, [0, 0, 1])
    true = sum(
        10 * sampler.density(places).sum() * true_lf(deep, centres, one.name)
        for one, sampler in zip(
            deep.galaxy.components, component_samplers(deep.galaxy, "axisymmetric"), strict=True
        )
    )
    fitted.write(tmp_path)
    for table in (surveylf.load_result(tmp_path).per_area, Table.read(tmp_path / "per_area.ecsv")):
        rows = table[(table["group"] == "total") & np.isin(table["abs_mag"], centres)]
        assert rows["constrained"].all() and rows["phi"].unit == "pc-2 mag-1"
        assert rms_dex(rows["phi"].value, true) < 0.06


@pytest.mark.slow
def test_a_group_that_is_not_there_is_not_claimed(deep):
    stars = deep.stars[deep.stars["true_component"] != 2]
    with pytest.warns(surveylf.SurveyLFWarning, match="has been changed"):
        result = surveylf.run(stars, config=deep.settings, **COARSE)
    assert not result.component("halo")["constrained"].any()


def test_a_local_model_says_that_the_stars_are_beyond_its_reach(deep):
    local = {"components": [{"name": str(sigma), "sigma_z_kms": sigma} for sigma in (18, 40, 90)]}
    with pytest.warns(surveylf.SurveyLFWarning) as caught:
        result = surveylf.run(
            deep.stars, mag_range=(10, 20), min_latitude=40, galaxy=local, **COARSE
        )
    assert any("not a sign of missing stars" in str(one.message) for one in caught)
    assert not result.groups["constrained"][result.groups["group"] != "thin disc"].any()


def test_the_folder_holds_the_fitted_numbers_and_repeats_from_the_priors(fitted, deep, tmp_path):
    fitted.write(tmp_path)
    assert set(Table.read(tmp_path / "galaxy.ecsv")["parameter"]) == set(FITTED)
    assert surveylf.load_result(tmp_path).galaxy == fitted.galaxy
    assert surveylf.load_galaxy(fitted.settings["galaxy"]) == deep.settings.galaxy


def test_luminous_stars_are_allowed_a_greater_error_of_the_model(fitted):
    thin = fitted.component("thin disc")
    bright, young, dwarf = np.interp([-2, 0, 6], thin["abs_mag"].value, thin["sys_model_dex"])
    assert bright > 0.2 > young > dwarf


@pytest.mark.parametrize(
    ("sky", "parallaxes", "role"),
    [
        ("keep:l=0,b=90,r=15", False, "held"),
        ("keep:l=0,b=90,r=15", True, "prior"),
        (None, False, "prior"),
    ],
)
def test_one_field_without_parallaxes_holds_the_suns_motion(deep, sky, parallaxes, role):
    counts = surveylf.bin_stars(
        deep.stars, mag_range=(10, 20), min_latitude=40, completeness=sky, parallaxes=parallaxes
    )
    given = Assumptions(surveylf.load_galaxy("milky-way"), "axisymmetric", NoDust())
    roles = {one.name: one.role for one in parameters_of(given, FitSettings(), [counts])}
    assert roles["sun.u_kms"] == role


def test_a_model_that_is_given_as_an_object_fits_the_same_numbers(deep):
    def wrapped(galaxy, component):
        return axisymmetric(galaxy, component)

    def fitted(model):
        given = Assumptions(surveylf.load_galaxy("milky-way-2"), model, NoDust())
        return [one.name for one in parameters_of(given, FitSettings(), [counts])]

    counts = surveylf.bin_stars(deep.stars, config=deep.settings)
    assert fitted(axisymmetric) == fitted("axisymmetric") != fitted(wrapped)
    assert candidate_galaxies(None, axisymmetric, 3)[0].is_whole
    wrapped.is_global = True
    assert fitted(wrapped) == fitted("axisymmetric")


def test_the_depth_decides_which_galaxies_are_tried():
    def names(depth, model=None):
        return [one.name for one in candidate_galaxies(None, model, depth)]

    assert names(14, "epicyclic") == ["solar-neighbourhood", "local-disc"]
    assert names(14) == names(3, "axisymmetric") == ["milky-way-2"]
    assert len(names(5.7)) == len(names(7)) == 3


@pytest.mark.slow
@pytest.mark.parametrize(("major_ratio", "tried"), [(1.83, 2), (2.6, 3)])
def test_a_whole_galaxy_is_tried_on_near_stars_only_if_they_move_otherwise(major_ratio, tried):
    galaxy = with_number(surveylf.load_galaxy(), "ellipsoid.major_ratio", major_ratio)
    limits = {"mag_range": (4, 9.5), "min_latitude": 25, "dust": "none"}
    mock = surveylf.simulate_disc(seed=0, stars=30_000, like="gaia", galaxy=galaxy, **limits)
    result = surveylf.run(mock.stars, **limits, fit=COARSE["fit"], grid={"nside": 2})
    assert len(result.fit["galaxy_trials"]) == tried


@pytest.mark.slow
def test_the_search_crosses_a_plateau_on_which_the_halo_holds_a_lagging_thick_disc():
    # A search that stops there gives a halo 0.6 dex too high.
    result, truth = error_suite.fit_varied(5014)
    assert validate_galaxy.accuracy(result, truth)["halo"] < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("hottest", [18.0, 29.0])
def test_the_thin_discs_dispersions_are_found_and_set_no_distance_scale(hottest):
    whole = surveylf.load_galaxy("milky-way")
    # With more components, the next could stand in for the hottest and fit nearly as well.
    components = tuple(whole.components[k] for k in (1, 4, 5))
    given = whole.model_copy(update={"components": components, "priors": {HOTTEST_THIN: 4.0}})
    true = with_number(given, HOTTEST_THIN, hottest).model_copy(update={"priors": None})
    limits = {"mag_range": (8, 17), "min_latitude": 30, "dust": "none"}
    mock = surveylf.simulate_disc(seed=0, stars=150_000, like="gaia", galaxy=true, **limits)
    result = surveylf.run(mock.stars, galaxy=given, **limits, **COARSE)
    assert number_at(result.galaxy, HOTTEST_THIN) == pytest.approx(hottest, rel=0.06)
    assert comparison(result, mock, "total").accuracy(4, 10)[0] < 0.07


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*does not say which bands")
def test_galaxia_deep(shared_dir):
    result, truth = validate_galaxy.fit_galaxia("galaxia_deep", shared_dir / "data", False)
    found = validate_galaxy.compare(result, truth)
    assert result.converged
    for name, span, most in (
        ("total", (2, 11), 0.08),
        ("thick disc", (4, 10), 0.12),
        ("halo", (4, 10), 0.15),
    ):
        rms, share = found[name].accuracy(*span)
        assert rms < most and share >= 0.7
    bins, within, worst = honesty(list(found.values()))
    assert within >= 0.85 * bins and worst < 0.5
