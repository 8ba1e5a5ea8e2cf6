import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from wmf_photutils.archives.identify import identify
from wmf_photutils.errors import InputError

SOURCES = Table({"ra": [10.0, 50.0, 359.99], "dec": [0.0, 0.0, 0.0]})


def north_of_first(arcmin, **columns):
    return Table({"ra": np.full(len(arcmin), 10.0), "dec": np.divide(arcmin, 60), **columns})


def test_the_papers_sources_are_new_and_get_its_counterparts(shared_data):
    folder = shared_data / "catalogs"
    wmap = folder / "wmap_ptsrc_catalog_p4_7yr_v4.txt"
    found = identify(folder / "paper_new_sources.csv", folder / "AT20G.fits", new_against=wmap)
    assert list(found.sources["counterpart"]) == list(found.sources["at20g"])
    assert found.sources["counterpart_input"][0] == "IC 2082"
    assert set(found.sources["status"]) == {"new"}
    assert found.sources["chance_prob"].max() < 0.03
    second = found.photometry[found.photometry["id"] == 2]
    assert_allclose(second["frequency"].value, [19.904, 8.64, 4.8])  # and no polarised flux
    assert second["flux"][0].to_value(u.mJy) == pytest.approx(700)


def test_the_counterparts_hold_wherever_in_the_radius_a_source_is_detected(shared_data):
    paper = Table.read(shared_data / "catalogs" / "paper_new_sources.csv")
    at20g = Table.read(shared_data / "catalogs" / "AT20G.fits", unit_parse_strict="silent")
    rows = np.repeat([list(at20g["AT20G"]).index(name) for name in paper["at20g"]], 48)
    true = SkyCoord(at20g["RA"].data[rows], at20g["DEC"].data[rows], unit="deg")
    offsets = np.resize([3, 6, 9], len(rows)) * u.arcmin
    moved = true.directional_offset_by(np.arange(len(rows)) // 3 * 22.5 * u.deg, offsets)
    found = identify(Table({"ra": moved.ra, "dec": moved.dec}), at20g).sources
    assert list(found["counterpart"]) == list(np.repeat(paper["at20g"], 48))
    assert_allclose(found["separation"].value, offsets.value)


def test_candidates_rank_by_brightness_and_distance():
    catalog = north_of_first(
        [1, 8, -11.9, 12.1, 0.5],
        name=["faint", "bright", "bright but far", "outside", "unknown"],
        flux=[0.05, 1.0, 1.2, 50.0, np.nan],
    )
    candidates = identify(SOURCES, catalog).candidates
    assert list(candidates["name"]) == ["bright", "bright but far", "faint", "unknown"]
    assert list(candidates["rank"]) == [1, 2, 3, 4]
    assert identify(SOURCES, catalog["name", "ra", "dec"]).sources["counterpart"][0] == "unknown"
    assert identify(SOURCES, catalog, radius=0.25 * u.deg).sources["counterpart"][0] == "outside"


@pytest.mark.parametrize("columns", [["ra", "dec", "flux"], ["ra", "dec"]])
def test_chance_probability_is_the_fraction_of_random_positions_that_match_as_well(columns):
    rng = np.random.default_rng(1)

    def patch(n, ra, margin=0):
        lon, lat = rng.uniform(-15 + margin, 15 - margin, (2, n))
        return np.array([ra + lon, lat, rng.pareto(1.3, n)]).T

    # One patch is five times as dense as the other, so only a local density passes in both.
    catalog = Table(np.vstack([patch(3000, 50), patch(15000, 150)]), names=["ra", "dec", "flux"])
    n = 4000
    for ra in (50, 150):
        random = Table(patch(n, ra, margin=3.5)[:, :2], names=["ra", "dec"])
        candidates = identify(random, catalog[columns]).candidates
        for level in (0.03, 0.1, 0.25):
            fraction = len(set(candidates["id"][candidates["chance_prob"] <= level])) / n
            if "flux" in columns:
                assert fraction == pytest.approx(level, abs=3 * np.sqrt(level / n) + 0.1 * level)
            else:  # with no brightness to choose by, the quoted chance errs on the safe side
                assert 0 < fraction < level + 3 * np.sqrt(level / n)


def test_new_is_judged_against_the_catalogues_named_for_it(tmp_path):
    deep = Table({"name": ["a", "b", "c"], "ra": [10.0, 50.0, 0.01], "dec": [0.0] * 3})
    north_of_first([3]).write(path := tmp_path / "shallow.csv")
    found = identify(SOURCES, [deep, path], new_against=str(path)).sources
    assert list(found["status"]) == ["known", "new", "new"]
    assert list(found["counterpart"]) == ["a", "b", "c"]
    assert list(found["found_in"]) == ["table, shallow", "table", "table"]

    again = identify(found, path).sources
    assert again.colnames == found.colnames
    assert again["counterpart"].tolist() == ["J010.000+00.050", None, None]
    assert "status" not in SOURCES.colnames


def test_photometry_joins_only_the_same_object_and_nothing_twice():
    first = north_of_first([3], flux_20GHz=[500] * u.mJy, flux_20GHz_err=[20])
    same = north_of_first([3.2], S_20GHz=[0.5] * u.Jy, S843MHz=[2] * u.Jy, l_S843MHz=["<"])
    other = north_of_first([-4], flux_5GHz=[9] * u.Jy)
    photometry = identify(SOURCES, [first, same, other]).photometry
    assert_allclose(photometry["frequency"].value, [20, 0.843])
    assert_allclose(photometry["flux"].value, [0.5, 2])
    assert_allclose(photometry["flux_err"].value, [0.02, np.nan])
    assert list(photometry["is_limit"]) == [False, True]


def test_a_wmap_catalogue_gives_its_detected_bands(shared_data):
    path = shared_data / "catalogs" / "wmap_ptsrc_catalog_p4_7yr_v4.txt"
    found = identify(Table({"glon": [93.45], "glat": [-66.63]}), path)
    assert found.sources["counterpart"][0] == "WMAP J0006-0623"
    assert_allclose(found.photometry["frequency"].value, [22.8, 33, 40.7, 60.7])


@given(
    stem=st.sampled_from(["flux_", "flux", "S", "S_", "flux_dr2_", "Flux density at "]),
    ghz=st.sampled_from([0.843, 1.4, 4.85, 22.8, 143.0]),
    mark=st.sampled_from(".p_"),
    unit=st.sampled_from(["GHz", "_GHz", " GHz", "MHz"]),
    error=st.sampled_from(["{}_err", "e_{}", "{}_error", "{}_unc", "err_{}"]),
    case=st.sampled_from([str, str.lower, str.upper]),
)
def test_a_flux_column_means_the_same_in_any_spelling(stem, ghz, mark, unit, error, case):
    name = stem + f"{ghz * 1000 if unit == 'MHz' else ghz:g}".replace(".", mark) + unit
    catalog = north_of_first([1], **{case(name): [700] * u.mJy, case(error.format(name)): [35]})
    (point,) = identify(SOURCES, catalog).photometry
    assert_allclose([point[c].value for c in ("frequency", "flux", "flux_err")], [ghz, 0.7, 0.035])


@pytest.mark.parametrize(
    ("name", "unit", "lack"),
    [
        ("flux", u.Jy, "frequency"),
        ("flux_170_231MHz", u.Jy, "frequency"),
        ("flux_1,400MHz", u.Jy, "frequency"),
        ("flux_5GHz", None, "unit"),
        ("flux_41_GHz", u.K, "unit"),
    ],
)
def test_fluxes_that_cannot_be_used_are_mentioned(name, unit, lack):
    catalog = north_of_first([1], **{name: [2.0]})
    catalog[name].unit = unit
    with pytest.warns(UserWarning, match=f"{name}' has no {lack}"):
        found = identify(SOURCES, catalog)
    assert (len(found.photometry), found.candidates["brightness"][0]) == (0, 2)


def test_rows_without_a_position_are_mentioned():
    with pytest.warns(UserWarning, match="1 of its 2 rows have no position"):
        identify(SOURCES, north_of_first([1, np.nan]))


def test_plancks_catalogues_and_wmaps_cmb_free_one_give_fluxes(tmp_path):
    catalogs = [north_of_first([0], flux_5GHz=[1] * u.Jy)]
    for band, arcmin in [("030", 4), ("143", 1.5)]:
        fluxes = {"DETFLUX": [900] * u.mJy, "DETFLUX_ERR": [90] * u.mJy, "APERFLUX": [5] * u.mJy}
        catalogs.append(tmp_path / f"{band}.fits")
        north_of_first([arcmin], NAME=[f"PCCS2 {band} G117.61-62.71"], **fluxes).write(catalogs[-1])
    fluxes = {f"{e}F{band}": [0.1 if e else 2] * u.Jy for band in "QVW" for e in ("", "e_")}
    photometry = identify(SOURCES, [*catalogs, north_of_first([-5], **fluxes)]).photometry
    assert_allclose(photometry["frequency"].value, [5, 28.4, 143, 40.7, 60.7, 93.5])
    assert_allclose(photometry["flux"].value, [1, 0.9, 0.9, 2, 2, 2])
    assert_allclose(photometry["flux_err"].value[1:], [0.09, 0.09, 0.1, 0.1, 0.1])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"catalogs": "at2og"}, "not a file, nor one of ned"),
        ({"catalogs": []}, "name a catalogue"),
        ({"catalogs": SOURCES[:0]}, "lists no source"),
        ({"catalogs": Table({"a": [1]})}, "no positions"),
        ({"radius": 12}, "needs a unit"),
        ({"radius": 12 * u.deg}, "at most"),
        ({"timeout": 0}, "timeout"),
        ({"sources": None}, "no source table"),
        ({"sources": north_of_first([1, 2], id=[1, 1])}, "repeats"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises(InputError, match=cause):
        identify(**{"sources": SOURCES, "catalogs": SOURCES, **options})


def test_chance_probability_holds_on_the_real_at20g(shared_data):
    rng, n = np.random.default_rng(2), 40000
    dec = np.degrees(np.arcsin(rng.uniform(-1, -0.1, n)))
    random = Table({"ra": rng.uniform(0, 360, n), "dec": dec})
    candidates = identify(random, shared_data / "catalogs" / "AT20G.fits").candidates
    for level in (0.005, 0.01, 0.02):
        fraction = len(set(candidates["id"][candidates["chance_prob"] <= level])) / n
        assert fraction == pytest.approx(level, abs=3 * np.sqrt(level / n))
