import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import FK4, FK5, SkyCoord
from astropy.io import fits
from astropy.table import QTable, Table
from hypothesis import given, settings
from hypothesis import strategies as st

from wmf_photutils import InputError, read_positions, write_sources
from wmf_photutils.cli.table_options import load_table

TRUE = SkyCoord([79.9572, 187.2779], [-45.7789, 2.0524], unit="deg")
FRAMES = {
    "B1950": FK4(),
    "B1900": FK4(equinox="B1900"),
    "J1975": FK5(equinox="J1975"),
    "J2000": FK5(),
}
ANGLES = {
    name: (place.spherical.lon.deg, place.spherical.lat.deg)
    for name, frame in {**FRAMES, "G": "galactic", "E": "barycentricmeanecliptic"}.items()
    for place in [TRUE.transform_to(frame)]
}


def check(source):
    table = read_positions(source)
    # What has been converted is not converted again.
    for result in (table, read_positions(table)):
        assert SkyCoord(result["ra"], result["dec"]).separation(TRUE).arcsec.max() < 0.1


def table_in(frame, names=("RA", "DEC"), /, **meta):
    return Table(ANGLES[frame], names=names, meta=meta)


def spellings(frame):
    year = frame[1:]
    bare = [] if frame == "J1975" else [int(year), float(year), year, f"{year}."]
    return st.sampled_from([frame, frame.lower(), f"{frame}.0", *bare])


CASES = st.sampled_from([str.lower, str.upper, str.title])


@settings(max_examples=60)
@given(data=st.data(), frame=st.sampled_from(list(FRAMES)), case=CASES)
def test_an_equinox_is_obeyed_wherever_and_however_it_is_stated(
    tmp_path_factory, data, frame, case
):
    path, said = tmp_path_factory.mktemp("frames") / "t", data.draw(spellings(frame))
    table, card = table_in(frame), case(data.draw(st.sampled_from(["equinox", "epoch"])))
    places = ["meta", "fits", "primary", "comment", "ipac", "name", "description", "rows", "coosys"]
    place = data.draw(st.sampled_from(places))
    if place in ("meta", "fits"):
        table.meta[card.upper() if place == "fits" else card] = said
        table.write(path, format="fits" if place == "fits" else "ascii.ecsv")
    elif place == "primary":
        primary = fits.PrimaryHDU(header=fits.Header({card: said}))
        fits.HDUList([primary, fits.BinTableHDU(table)]).writeto(path)
    elif place in ("comment", "ipac"):
        table.meta = {"comments": [f"{card} = {said}"], "keywords": {card: {"value": said}}}
        table.meta.pop("keywords" if place == "comment" else "comments")
        table.write(path, format="ascii.basic" if place == "comment" else "ascii.ipac")
    elif place == "name":
        form = data.draw(st.sampled_from(["{}{}", "{}_{}", "{} ({})", "_{}{}_deg"]))
        table.rename_columns(["RA", "DEC"], [case(form.format(n, said)) for n in ("ra", "dec")])
        table.write(path, format="ascii.csv")
    elif place == "description":
        table["RA"].description = case(f"Right ascension, equinox {said}, epoch 1991.25")
        table.write(path, format="votable")
    elif place == "rows":
        table[case("equinox")] = [said, "J2000"]
        table["RA"][1], table["DEC"][1] = TRUE[1].ra.deg, TRUE[1].dec.deg
        table.write(path, format="ascii.csv")
    else:
        table.write(path, format="votable")
        system = f'<COOSYS ID="c" system="eq_{FRAMES[frame].name.upper()}" equinox="{said}"/>'
        other = '<COOSYS ID="other" system="ICRS"/>'
        text = path.read_text().replace("<TABLE>", f"{other}{system}<TABLE>")
        path.write_text(text.replace("<FIELD ", '<FIELD ref="c" '))
    check(path)


@pytest.mark.parametrize(
    ("frame", "names", "meta"),
    [
        ("B1950", "RA DEC", {"RADESYS": "FK4"}),
        ("B1950", "RA DEC", {"radecsys": "fk4 ", "EPOCH": 1950.0}),
        ("B1950", "RA DEC", {"COORDSYS": "B1950"}),
        ("B1950", "RA DEC", {"comments": ["Positions are B1950"]}),
        ("B1950", "RA DEC", {"comments": ["My sources (B1950)"]}),
        ("J2000", "RA DEC", {"comments": ["Names are B1950"]}),
        ("B1950", "ra_fk4 dec_fk4", {}),
        ("B1950", "RA50 DEC50", {}),
        ("J1975", "RA DEC", {"RADESYS": "FK5", "EQUINOX": 1975}),
        ("J2000", "RA DEC", {"RADESYS": "ICRS", "EPOCH": 2016.0}),
        ("J2000", "RA DEC", {"EQUINOX": 2000, "EPOCH": 1950}),
        ("J2000", "RA DEC", {"COORDSYS": "G", "comments": ["Smith 1950, near B1950+12"]}),
        ("J2000", "RAJ2000 DEJ2000", {"EQUINOX": 1950}),
        ("J2000", "RA_ICRS DE_ICRS", {"EPOCH": 2016.0}),
        ("J2000", "ALPHA_J2000 DELTA_J2000", {}),
        ("J2000", "ra dec", {"format_version": 1, "frame": "fk4"}),
        ("J2000", "sky_centroid.ra sky_centroid.dec", {}),
        ("G", "lon lat", {"COORDSYS": "GALACTIC", "EQUINOX": 2000}),
        ("E", "ELON ELAT", {}),
    ],
)
def test_cards_and_names(frame, names, meta):
    check(table_in(frame, names.split(), **meta))


@pytest.mark.parametrize(
    ("names", "meta", "cause", "remedy"),
    [
        ("RA DEC", {"EPOCH": 2016.0}, "date of observation", {"EPOCH": 2016.0, "EQUINOX": 2000}),
        ("RA DEC", {"RADESYS": "ICRS", "EQUINOX": 1950}, "both", {"RADESYS": "ICRS"}),
        ("RA DEC", {"RADESYS": "GAPPT"}, "apparent", {}),
        ("RA DEC", {"RADESYS": "mine"}, "give ICRS", {"RADESYS": "ICRS"}),
        ("RA DEC", {"comments": ["From B1950 to J2000"]}, "more than one", {}),
        ("lon lat", {}, "does not state the frame", {"COORDSYS": "icrs"}),
    ],
)
def test_an_ambiguous_frame_is_refused_and_the_remedy_works(names, meta, cause, remedy):
    with pytest.raises(InputError, match=cause):
        read_positions(table_in("J2000", names.split(), **meta))
    check(table_in("J2000", names.split(), **remedy))


@pytest.mark.parametrize(
    "kind",
    [
        "basic",
        "csv",
        "tab",
        "commented_header",
        "ipac",
        "rdb",
        "fixed_width",
        "fixed_width_two_line",
        "rst",
        "mrt",
        "html",
        "latex",
        "aastex",
        "tdat",
    ],
)
@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")  # of the writers
def test_astropys_text_formats(tmp_path, kind):
    table = QTable({"name": ["Pictor A", "3C 273"], "ra": TRUE.ra, "dec": TRUE.dec})
    table["flux"] = [6.2, 20] * u.Jy
    table.write(tmp_path / "t", format=f"ascii.{kind}")
    check(tmp_path / "t")
    assert read_positions(tmp_path / "t")["name"].tolist() == ["Pictor A", "3C 273"]


@pytest.mark.parametrize("kind", ["ascii.ecsv", "fits"])
@pytest.mark.parametrize("frame", ["galactic", FRAMES["B1900"]])
def test_a_photutils_table_gives_its_centroids_and_can_be_stored(tmp_path, kind, frame):
    where = TRUE.transform_to(frame)
    table = QTable({"sky_bbox_ll": where[::-1], "sky_centroid": where, "x_centroid": [1.0, 2.0]})
    table.write(tmp_path / "t", format=kind)
    check(tmp_path / "t")
    write_sources(load_table(tmp_path / "t"), tmp_path / "again.csv")
    check(tmp_path / "again.csv")


def test_coordinates_as_text_need_their_frame(tmp_path):
    path = tmp_path / "t.csv"
    QTable({"id": [1, 2], "n": [3, 4], "sky_centroid": TRUE.galactic}).write(path)
    with pytest.raises(InputError, match="'# frame: galactic'"):
        read_positions(path)
    path.write_text("# frame: galactic\n" + path.read_text())
    check(path)


@pytest.mark.parametrize("names", ["xcentroid ycentroid", "x_fit y_fit", "X_PEAK Y_PEAK"])
def test_a_table_of_pixels_is_let_through(tmp_path, names):
    table = Table([[1.5, 2], [3, 4.5], [None, None]], names=[*names.split(), "sky_centroid"])
    table.write(tmp_path / "t.ecsv")
    found = load_table(tmp_path / "t.ecsv")
    np.testing.assert_array_equal([found["x_centroid"], found["y_centroid"]], [[1.5, 2], [3, 4.5]])
    write_sources(found, tmp_path / "again.fits")


@pytest.mark.parametrize("suffix", ["csv", "ecsv"])
def test_a_row_that_looks_like_a_comment_is_mentioned(tmp_path, suffix):
    path = tmp_path / f"t.{suffix}"
    Table({"name": ["a", "#2"], "ra": TRUE.ra.deg, "dec": TRUE.dec.deg}).write(path)
    with pytest.warns(UserWarning, match=rf"t\.{suffix}: 1 row.* skipped.*put quotes"):
        assert len(read_positions(path)) == 1
    path.write_text(path.read_text().replace("#2", '"#2"'))
    check(path)
