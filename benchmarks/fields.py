"""Time one field: the command, and the cutout."""

from functools import partial
from tempfile import TemporaryDirectory

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord

import wmf_photutils as wmf

from common import BANDS, REAL_MAPS, best_time, run_wmf


def main() -> None:
    """Print one line for each figure."""
    print(f"wmf --help: {min(run_wmf('--help')[0] for _ in range(3)):.2f} s")
    if REAL_MAPS:
        with TemporaryDirectory() as folder:
            options = ["--center", 258.18, -46.33, "--output", folder, "--overwrite"]
            seconds, megabytes = min(run_wmf("detect", *REAL_MAPS, *options) for _ in range(3))
        print(f"One real field, from files to outputs: {seconds:.1f} s, {megabytes:.0f} MB")
    else:
        print("One real field: skipped, since WMF_TEST_DATA does not name the maps' folder")

    sky = wmf.HealpixStack(np.random.default_rng(0).normal(size=(5, 12 * 512**2)), BANDS)
    cut = partial(sky.cutout, SkyCoord(258.18, -46.33, unit="deg", frame="galactic"), 20 * u.deg)
    shared, each = (best_time(partial(cut, method=method)) for method in ("shared", "reproject"))
    print(f"Five-band cutout: {shared:.2f} s, {shared / each:.2f} of the time through reproject")


if __name__ == "__main__":
    main()
