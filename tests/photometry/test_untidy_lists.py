"""Every function that takes positions, given repeated, missing and reordered rows."""

from dataclasses import replace
from functools import cache

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import QTable
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import wmf_photutils as wmf
from tests.skies import gaussian_wmap

X, Y, FLUX = np.array([[20, 44, 28, np.nan], [20, 26, 46, np.nan], [20, 12, 8, 1]])
MISSING = 3
BLANK = wmf.simulate_field(gaussian_wmap(1 * u.deg), seed=1, shape=64, pixel_scale=20 * u.arcmin)
BLANK = replace(BLANK, data=BLANK.data[:2], bands=BLANK.bands[:2], variance=None)
WHERE = BLANK.wcs.pixel_to_world(X, Y).icrs
FIELD = wmf.inject_sources(BLANK, WHERE[:3], FLUX[:3] * u.Jy)
SPHERE = wmf.HealpixStack(np.zeros((2, 12 * 64**2)), BLANK.bands)
OTHERS = [
    wmf.inject_sources(
        replace(BLANK, data=np.roll(BLANK.data, 20 * n, axis=n)),
        WHERE[:3],
        fraction * FLUX[:3] * u.Jy,
    )
    for n, fraction in ((1, 1.0), (2, 0.9))
]
BRIDGE = wmf.PhotutilsBridge(FIELD, "K")

FORMS = {
    "table": lambda rows: QTable({"ra": WHERE.ra[rows], "dec": WHERE.dec[rows]}),
    "pixels": lambda rows: QTable({"x_centroid": X[rows], "y_centroid": Y[rows]}),
    "coordinates": lambda rows: WHERE[rows],
}


def with_fluxes(positions, rows):
    table = QTable({"sky": positions}) if isinstance(positions, SkyCoord) else positions
    table["flux_K"] = table["flux_Ka"] = FLUX[rows] * u.Jy
    return table


def measured(positions, **options):
    table = wmf.measure_fluxes(FIELD, positions, **options)
    return np.column_stack([table["flux_K"].value, table["flux_K_err"].value])


def polarised(positions):
    table = wmf.measure_polarisation([FIELD, *OTHERS], positions, convention="IAU")
    of_list = table.meta["polarisation"]["bands"]["K"]["mean_squared_fraction"]
    columns = [table[f"pol_{name}"].value for name in ("flux_K", "flux_K_err", "angle_K")]
    return np.column_stack([*columns, np.full(len(table), of_list)])


def light_curves(positions):
    points = wmf.measure_light_curves([FIELD, *OTHERS], positions).points
    values = np.column_stack([points["flux"].value, points["flux_err"].value, points["gain"]])
    return values.reshape(len(positions), -1)


def overlaid(positions):
    regions = wmf.to_regions(positions, radius=1 * u.deg)
    return np.array([region.center.dec.deg for region in regions])


# These answer for each row,
BY_ROW = {
    "fit": measured,
    "polarisation": polarised,
    "light curves": light_curves,
    "beam sum": lambda p: measured(p, method="beam"),
    "psf_photometry": lambda p: BRIDGE.psf_photometry(p)["flux_jy"].value,
    "apertures": lambda p: BRIDGE.apertures(p).positions,
    "read_positions": lambda p: wmf.read_positions(p)["dec"].value,
    "identify": lambda p: wmf.identify(p, FORMS["table"]([0, 1, 2])).candidates["dec"].value,
    "xycoords": lambda p: wmf.WMFStarFinder(xycoords=p.as_array().tolist())(FIELD)["flux"].value,
}
# and these for the set of sources.
BY_SET = {
    "subtract, measuring": lambda p, rows: wmf.subtract_sources(FIELD, p).data,
    "subtract": lambda p, rows: wmf.subtract_sources(FIELD, with_fluxes(p, rows)).data,
    "subtract on the sphere": lambda p, rows: (
        wmf.subtract_sources(SPHERE, with_fluxes(p, rows)).data
    ),
    "source_mask": lambda p, rows: wmf.source_mask(FIELD, p),
}
ONLY = {
    "read_positions": "table",
    "identify": "table",
    "xycoords": "pixels",
    "subtract on the sphere": "table",
}
ROWS = st.lists(st.integers(0, MISSING), max_size=3).flatmap(
    lambda extra: st.permutations([0, 1, 2, *extra])
)


def answer(name, form, rows):
    positions = FORMS[ONLY.get(name, form)](rows)
    return BY_ROW[name](positions) if name in BY_ROW else BY_SET[name](positions, rows)


@cache
def tidy_answer(name):
    return answer(name, "table", [0, 1, 2])


@pytest.mark.parametrize("name", [*BY_ROW, *BY_SET])
@settings(max_examples=8)
@given(rows=ROWS, form=st.sampled_from(list(FORMS)))
@example(rows=[2, 0, 1, 0, 0], form="table")
@example(rows=[2, MISSING, 1, 0], form="coordinates")
def test_an_untidy_list_gives_the_tidy_answer_or_names_its_row(name, rows, form):
    if MISSING in rows:
        cause = "xycoords" if name == "xycoords" else f"row {rows.index(MISSING) + 1} has no pos"
        with pytest.raises(wmf.InputError, match=cause):
            answer(name, form, rows)
        return
    expected = tidy_answer(name)[rows] if name in BY_ROW else tidy_answer(name)
    assert_allclose(answer(name, form, rows), expected, atol=1e-6 * np.abs(expected).max())


@settings(max_examples=10)
@given(rows=ROWS)
def test_coordinates_keep_a_missing_row_and_overlays_leave_it_out(rows):
    table, dec = FORMS["table"](rows), WHERE.dec.deg[rows]
    assert_allclose(wmf.to_skycoord(table).dec.deg, dec)
    assert_allclose(overlaid(table), dec[np.isfinite(dec)])


@settings(max_examples=10)
@given(rows=ROWS, form=st.sampled_from(list(FORMS)))
def test_injected_sources_add_up(rows, form):
    if MISSING in rows:
        with pytest.raises(wmf.InputError, match=f"row {rows.index(MISSING) + 1} has no position"):
            wmf.inject_sources(BLANK, FORMS[form](rows), 1 * u.Jy)
        return
    fractions = FLUX[rows] / np.bincount(rows)[rows] * u.Jy
    assert_allclose(
        wmf.inject_sources(BLANK, FORMS[form](rows), fractions).data, FIELD.data, atol=1e-9
    )


def test_without_a_wcs_a_missing_position_is_a_masked_row():
    maps = replace(FIELD, wcs=None, pixel_scale=20 * u.arcmin)
    table = wmf.measure_fluxes(maps, FORMS["pixels"]([0, MISSING, 1, 2, MISSING]))
    assert table["flux_K"].mask.tolist() == [False, True, False, False, True]
    assert_allclose(wmf.subtract_sources(maps, table).data, BLANK.data, atol=2e-4)


def test_positions_that_differ_by_their_rounding_are_one_source():
    table = FORMS["table"]([0, 1, 2, 0])
    table["dec"][3] = table["dec"][3].round(2)
    assert_allclose(measured(table), tidy_answer("fit")[[0, 1, 2, 0]], rtol=0.01)
    cleaned = wmf.subtract_sources(FIELD, with_fluxes(table, [0, 1, 2, 0]))
    assert np.abs(cleaned.data - BLANK.data).max() < 0.01 * (FIELD.data - BLANK.data).max()


def test_two_fluxes_for_one_source_are_averaged_with_a_warning():
    table = with_fluxes(FORMS["table"]([0, 1, 2, 0]), [0, 1, 2, 0])
    table["flux_K"] = table["flux_Ka"] = [19, 12, 8, 21] * u.Jy
    with pytest.warns(UserWarning, match="rows 1 and 4 are one source"):
        assert_allclose(wmf.subtract_sources(FIELD, table).data, BLANK.data, atol=1e-9)


def test_a_repeated_row_is_no_blend():
    flags = wmf.measure_fluxes(FIELD, WHERE[[0, 1, 0]])["flags"]
    assert not any(flags & wmf.SourceFlags.BLENDED)


def test_a_repeated_row_is_not_counted_twice():
    sources = wmf.WMFStarFinder()(FIELD)
    for function in (wmf.number_counts, wmf.deboost):
        with pytest.raises(wmf.InputError, match="row 3 repeats"):
            function(sources[[0, 1, 0]])


def test_photutils_is_given_each_source_once():
    with pytest.warns(UserWarning, match="row 3 .*repeats"):
        assert_allclose(BRIDGE.init_params(WHERE[[1, 0, 1]])["x"], X[[1, 0]])
