"""Source tables drawn from known counts and noise, without maps."""

import astropy.units as u
import numpy as np
from astropy.table import QTable
from scipy.special import ndtr

AREA = 1000.0  # deg²
SR = AREA * (np.pi / 180) ** 2


def table_of(snr, noise=0.1, **meta):
    snr = np.array(snr, float)
    error = np.broadcast_to(noise, snr.shape) * u.Jy
    return QTable({"snr": snr, "flux": snr * error, "flux_err": error}, meta=meta)


def noise_peaks(rng, expected, threshold):
    """Draw heights from (z² − 1) exp(−z²/2), whose tail is z exp(−z²/2)."""
    heights = np.linspace(threshold, 10, 2000)
    tail = heights * np.exp(-(heights**2) / 2)
    return np.interp(rng.random(rng.poisson(expected)), 1 - tail / tail[0], heights)


def drawn_list(
    seed, slope=2.2, above_1jy=400, threshold=4.0, false=0, depths=(0.1,), min_flux=None
):
    """Return a list with its ``truth``, which is 0 for noise. `above_1jy` is the number in all."""
    rng, faintest = np.random.default_rng(seed), min(depths)
    count = rng.poisson(above_1jy * faintest ** (1 - slope))
    truth = faintest * rng.random(count) ** (1 / (1 - slope))
    noise = rng.choice(depths, count)
    # Fitting the position adds 2 to (S/N)².
    snr = np.sqrt(np.maximum(truth / noise + rng.standard_normal(count), 0) ** 2 + 2)
    spurious = noise_peaks(rng, false, threshold)
    snr, truth = np.append(snr, spurious), np.append(truth, 0 * spurious)
    noise = np.append(noise, rng.choice(depths, len(spurious)))
    negative = noise_peaks(rng, false, threshold)
    quantiles = np.sort(np.repeat(depths, 20 // len(depths)))
    table = table_of(
        snr,
        noise,
        area_deg2=AREA,
        snr_threshold=min_flux / np.median(quantiles) if min_flux else threshold,
        settings={"min_flux": min_flux} if min_flux else {"threshold": threshold},
        expected_false=false or float(ndtr(-threshold)),
        negative_peaks=len(negative),
        negative_snr={"step": 0.1, "counts": np.bincount((negative / 0.1).astype(int)).tolist()},
        noise_quantiles=quantiles.tolist(),
    )
    table["truth"] = truth
    table = table[snr * noise > min_flux if min_flux else snr > threshold]
    table.sort("snr", reverse=True)
    table["id"] = np.arange(1, len(table) + 1)
    return table
