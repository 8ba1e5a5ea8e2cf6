"""Files that are not whole maps are told apart, before anything is allocated."""

import gzip
import tracemalloc

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from tests.maps.map_files import flat_wcs, patch_card, write_healpix, write_image
from wmf_photutils import InputError, read_maps

VALUES = np.random.default_rng(0).normal(size=3072).astype("f4")
ONE = {"frequencies": 30 * u.GHz, "fwhm": 1 * u.deg}


def healpix(path):
    return write_healpix(path, VALUES)


def image(path):
    return write_image(path, VALUES.reshape(48, 64), flat_wcs((48, 64)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\n<!DOCTYPE html><title>404</title>", "HTML page"),
        (gzip.compress(b"<html>busy</html>", mtime=0), "HTML page"),
        (b"<?xml version='1.0'?><VOTABLE>", "XML document"),
        (b"\x89PNG\r\n\x1a\n\0\0", "picture"),
        (b"PK\x03\x04\0\0", "unpack"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        (b"ra,dec\n1,2\n", "text, such as a catalogue"),
        (b"\0\1\2", "not a FITS file"),
    ],
)
def test_impostors(tmp_path, content, message):
    (tmp_path / "a.fits").write_bytes(content)
    with pytest.raises(InputError, match=f"a.fits: .*{message}"):
        read_maps(tmp_path / "a.fits", **ONE)


def test_catalogue_missing_file_and_folder(tmp_path):
    Table({"RA": np.zeros(12), "DEC": np.zeros(12)}).write(tmp_path / "a.fits")
    with pytest.raises(InputError, match=r"12 rows \(RA, DEC.*catalogue"):
        read_maps(tmp_path / "a.fits")
    with pytest.raises(FileNotFoundError, match=r"b\.fits"):
        read_maps(tmp_path / "b.fits")
    for paths, message in [(tmp_path, "not a file"), ([], "no map"), ([VALUES], "from_maps")]:
        with pytest.raises(InputError, match=message):
            read_maps(paths)


@pytest.mark.parametrize("write", [healpix, image])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("length", [100, 2880, 3000, 5760, 9000])
def test_cut_off_downloads(tmp_path, write, pack, length):
    path = write(tmp_path / "a.fits")
    path.write_bytes(pack(path.read_bytes())[:length])
    with pytest.raises(InputError, match=r"a\.fits: .*download"):
        read_maps(path, **ONE)


@pytest.mark.parametrize("write", [healpix, image])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(("rows", "message"), [(12 * 2048**2, "cut off"), (10**15, "limit")])
def test_a_header_that_claims_too_much_allocates_nothing(tmp_path, write, pack, rows, message):
    path = write(tmp_path / "a.fits")
    patch_card(path, "NAXIS2", rows)
    path.write_bytes(pack(path.read_bytes()))
    tracemalloc.start()
    with pytest.raises(InputError, match=message):
        read_maps(path, **ONE)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


def test_the_size_limit_counts_all_bands(tmp_path):
    columns = {"PIXEL": np.arange(3072), "T": VALUES}
    paths = [write_healpix(tmp_path / f"{n}GHz.fits", columns, NSIDE=16384) for n in (30, 44)]
    with pytest.raises(InputError, match="past the limit of 4,294,967,296"):
        read_maps(paths, fwhm=1 * u.deg)


def test_cards_that_contradict_each_other(tmp_path):
    path = healpix(tmp_path / "a.fits")
    with fits.open(path, "update") as file:
        file[1].header.append(("ORDERING", "NESTED"))
    with pytest.raises(InputError, match=r"RING and NESTED.*ordering="):
        read_maps(path, **ONE)


JUNK = st.sampled_from(["'x'", "T", "-1", "1.5", "1E400", "''", "", "'", "(1, 2)", "9" * 19, "NAN"])
TABLE_CARDS = "BITPIX NAXIS NAXIS1 NAXIS2 PCOUNT GCOUNT TFIELDS TTYPE1 TFORM1 TUNIT1 NSIDE ORDERING"
IMAGE_CARDS = "SIMPLE BITPIX NAXIS NAXIS1 NAXIS2 WCSAXES CTYPE1 CUNIT1 RADESYS BUNIT"


@pytest.mark.parametrize(
    ("write", "key"),
    [(healpix, key) for key in TABLE_CARDS.split()] + [(image, key) for key in IMAGE_CARDS.split()],
)
@given(value=JUNK)
def test_a_damaged_card_gives_the_right_map_or_a_clear_error(tmp_path_factory, write, key, value):
    path = write(tmp_path_factory.mktemp("junk") / "a.fits")
    patch_card(path, key, value)
    try:
        outcome = read_maps(path, **ONE).data.ravel()
    except InputError as error:
        outcome = str(error)
    if isinstance(outcome, str):
        assert "a.fits" in outcome
    else:
        assert_array_equal(outcome, VALUES)


@pytest.mark.parametrize("key", ["CRVAL1", "CRPIX2", "CDELT1"])
@pytest.mark.parametrize("value", ["'x'", "", "NAN", "T"])
def test_a_damaged_wcs_card_never_takes_its_default(tmp_path, key, value):
    path = image(tmp_path / "a.fits")
    patch_card(path, key, value)
    with pytest.raises(InputError, match=f"WCS.*{key}"):
        read_maps(path, **ONE)
