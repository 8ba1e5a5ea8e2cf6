"""Time ACT-like and Planck-like fields from maps to band fluxes, beside pixell."""

import tracemalloc
from collections.abc import Callable
from functools import partial

import astropy.units as u
import numpy as np
from peers import solve_mapsys
from pixell import analysis, enmap

import wmf_photutils as wmf
from wmf_photutils.simulation.skies import cmb_power

from common import PLANCK_NOISE, best_time

ACT_NOISE = [14, 14, 60] * u.uK * u.arcmin


def field(name: str, side: int, count: int) -> tuple[wmf.MapStack, u.Quantity]:
    """Return a field with `count` sources that are mostly faint, and its noise levels."""
    noise, arcmin, faintest = (
        (ACT_NOISE, 0.5, 0.008) if name == "act" else (PLANCK_NOISE, 1.72, 0.1)
    )
    options = {"seed": 0, "shape": side, "pixel_scale": arcmin * u.arcmin, "noise": noise}
    blank, rng = wmf.simulate_field(name, **options), np.random.default_rng(0)
    # No projection, which pixell's flat-sky filter would not model.
    blank.wcs.wcs.ctype = ["GLON-ZEA", "GLAT-ZEA"]
    places = blank.wcs.pixel_to_world(*rng.uniform(0, side, (2, count)))
    flux = faintest * np.minimum(1 + rng.pareto(1.2, count), 200) * u.Jy
    return wmf.inject_sources(blank, places, flux), noise


def ours(finder: wmf.FilterFinderBase, maps: wmf.MapStack) -> int:
    """Return the number of rows, each with its band fluxes."""
    return len(wmf.measure_fluxes(finder.detect(maps)))


def pixell_job(maps: wmf.MapStack, noise: u.Quantity) -> Callable[[], int]:
    """Return the same job for FinderSimple, which is given the true covariance."""
    pixel = maps.wcs.proj_plane_pixel_scales()[0].to_value(u.rad)
    shape, wcs = enmap.geometry(pos=(0, 0), shape=maps.shape, res=pixel)
    ell = np.asarray(enmap.modlmap(shape, wcs))
    per_kelvin = np.array([(band.gain / band.beam.solid_angle).value for band in maps.bands])
    data = maps.data - maps.data.mean(axis=(1, 2), keepdims=True)
    data = enmap.enmap(data * per_kelvin[:, None, None], wcs)
    beams = np.array([band.beam.transfer(ell) for band in maps.bands])
    cmb = np.moveaxis(beams, 0, -1) * per_kelvin * np.sqrt(cmb_power(ell).value)[..., None]
    white = np.diag(noise.to_value(u.K * u.rad) * per_kelvin) ** 2
    covariance = cmb[..., None] * cmb[..., None, :] + white

    def job() -> int:
        inverse = enmap.enmap(np.moveaxis(np.linalg.inv(covariance), (2, 3), (0, 1)), wcs)
        inverse[:, :, 0, 0] = 0  # a map's zero level is arbitrary
        model = analysis.NmatConstcov(inverse, enmap.apod(enmap.ones(shape, wcs), 40))
        finder = analysis.FinderSimple(model, enmap.enmap(beams, wcs), np.ones(len(maps)))
        return len(finder(data, snmin=5).cat)

    return job


def measured(job: Callable[[], int]) -> tuple[float, str]:
    """Return a job's seconds, and a description with its rows and peak memory."""
    tracemalloc.start()
    rows = job()
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    seconds = best_time(job, 1)
    return seconds, f"{seconds:.2f} s, {megabytes:.0f} MB, {rows} rows"


def main() -> None:
    """Print one line for each figure."""
    analysis.solve_mapsys = solve_mapsys
    mmf, times = wmf.MMFStarFinder(spectral_index=0), {}
    for name, side, count, finder in (
        ("act", 2048, 800, mmf),
        ("planck", 512, 40, wmf.WMFStarFinder()),
    ):
        maps, noise = field(name, side, count)
        times[name], text = measured(partial(ours, finder, maps))
        peer, peer_text = measured(pixell_job(maps, noise))
        print(
            f"{name} {side}²: {text}; pixell {peer_text}; {peer / times[name]:.1f} times its speed"
        )
    one, auto = (
        best_time(partial(ours, finder, maps), 2) for finder in (mmf, wmf.AutoStarFinder())
    )
    print(f"The automatic filter on Planck's nine bands: {auto / one:.1f} times one spectrum")
    few, many = (best_time(partial(ours, mmf, field("act", 512, n)[0])) for n in (50, 500))
    print(f"16 times the area: {times['act'] / few:.0f} times the time")
    print(f"Ten times the sources: {many / few:.1f} times the time")
    print(
        "10,000 sources in 2048²:", measured(partial(ours, mmf, field("act", 2048, 10_000)[0]))[1]
    )


if __name__ == "__main__":
    main()
