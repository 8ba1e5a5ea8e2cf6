"""The benchmarks' standard field, and their timers."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

import wmf_photutils as wmf

PIXEL = 3 * u.arcmin
BANDS = [
    wmf.Band(band.name, band.frequency, wmf.GaussianBeam(fwhm * u.deg))
    for band, fwhm in zip(
        wmf.Instrument.load("wmap").bands, [0.804, 0.623, 0.479, 0.325, 0.205], strict=True
    )
]
PLANCK_NOISE = [150, 162, 210, 77, 33, 47, 154, 820, 19_000] * u.uK * u.arcmin
DATA = Path(os.environ.get("WMF_TEST_DATA") or Path(__file__).resolve().parents[2] / "shared/data")
REAL_MAPS = sorted(DATA.glob("wmap9_1deg_nside128/*.fits"))


def field_with_sources(seed: int, side: int = 512, across: int = 7) -> tuple[wmf.MapStack, NDArray]:
    """Return a field with `across`² sources from 0.2 to 5 Jy, and their positions (x, y)."""
    rng = np.random.default_rng(seed)
    instrument = wmf.Instrument("WMAP with Gaussian beams", BANDS)
    field = wmf.simulate_field(instrument, seed=seed, shape=side, pixel_scale=PIXEL)
    # No projection, which pixell's flat-sky filter would not model.
    field.wcs.wcs.ctype = ["GLON-ZEA", "GLAT-ZEA"]
    steps = np.linspace(0.12, 0.88, across) * side
    truth = np.reshape(np.meshgrid(steps, steps), (2, -1)).T + rng.uniform(-3, 3, (across**2, 2))
    flux = rng.permutation(np.geomspace(0.2, 5, across**2)) * u.Jy
    return wmf.inject_sources(field, field.wcs.pixel_to_world(*truth.T), flux), truth


def best_time(work: Callable[[], object], repeats: int = 3) -> float:
    """Return the shortest time of some calls, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def run_wmf(*arguments: object) -> tuple[float, float]:
    """Run the command, and return its seconds and its peak resident megabytes."""
    # A fresh parent, since a child's peak memory starts from that of the process that forks it.
    probe = (
        "import resource, subprocess, sys, time; start = time.perf_counter(); "
        "subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL); "
        "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    command = [sys.executable, "-c", probe, Path(sys.executable).with_name("wmf"), *arguments]
    seconds, peak = map(float, subprocess.check_output([str(a) for a in command]).split())
    return seconds, peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
