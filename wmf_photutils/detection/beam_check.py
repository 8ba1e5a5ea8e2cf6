"""What the sources say about the stated beam: the record in ``meta``, and the warnings."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm

from ..engine.field import FieldTooSmallError
from ..engine.response_check import ResponseCheck
from ..engine.solution import Correction, Problem, calibrate
from ..errors import BeamWarning, InputError, option
from ..filters.response import shape_matrix
from ..instruments.bands import Band
from ..maps.stamps import Stack, sampling_is_known, window_of
from ..maps.tiles import Patch, Tiling
from .settings import Settings
from .workspace import Workspace, cell_of, multipole_limit

_PILOT_TILES, _GOLDEN_RATIO = 6, (1 + 5**0.5) / 2
# No pixel or interpolation explains sources that are this many times too wide or too narrow.
_PLAINLY_WRONG = 1.4
# The chance of a wrong beam from which its error counts in full, by whether the sampling is known.
# In simulated fields, fluxes under a beam that is 10 % wrong then stay within about their errors.
_LIKELY = {False: 0.4, True: 0.6}


def wanted_correction(settings: Settings, stack: Stack) -> bool | Correction | None:
    """Return `correct_beam`. Only maps whose sampling is unknown are corrected unasked."""
    unasked = settings.correct_beam is None
    return False if unasked and sampling_is_known(stack) else settings.correct_beam


def pilot_problems(
    tiling: Tiling, settings: Settings, patch_of: Callable[[int], Patch] | None = None
) -> list[Problem]:
    """Return a few tiles that lie far apart and can be searched. `patch_of` may mask them."""
    problems: list[Problem] = []
    for index in np.argsort((np.arange(len(tiling)) * _GOLDEN_RATIO + 0.1) % 1):
        patch = (patch_of or tiling.patch)(int(index))
        if len(patch.observed()[0]):
            with suppress(FieldTooSmallError):
                owns = cell_of(patch, tiling.cells[index])
                problems.append(Workspace(patch.field(), settings, owns).problem)
        if len(problems) == _PILOT_TILES:
            break
    return problems


def with_shared_correction(
    settings: Settings, tiling: Tiling, patch_of: Callable[[int], Patch] | None = None
) -> Settings:
    """Return the settings for all the tiles, with the correction that a few of them give."""
    wanted = wanted_correction(settings, tiling.stack)
    if len(tiling) == 1 or (wanted is not None and wanted is not True):
        return replace(settings, correct_beam=wanted)
    problems = pilot_problems(tiling, settings, patch_of)
    correction = calibrate(problems, forced=bool(wanted))[0] if problems else Correction()
    return replace(settings, correct_beam=correction)


def check_beam(maps: Stack) -> dict[str, Any]:
    """Return the record of a check on a few tiles of the maps."""
    settings = Settings()
    tiling = Tiling(maps, multipole_limit(maps.bands, settings, window_of(maps).ell_max))
    if not (problems := pilot_problems(tiling, settings)):
        raise InputError("the maps hold no area large enough to measure their noise")
    correction, _, check = calibrate(problems, forced=False)
    return describe_check(check, correction, maps)


def describe_check(check: ResponseCheck, correction: Correction, stack: Stack) -> dict[str, Any]:
    """Return the record of a check. The ratios compare the sources with the stated beam."""
    covariance = expm(shape_matrix(correction.stretch)) + shape_matrix(
        correction.blur + check.shape
    )
    minor, major = np.sqrt(np.maximum(np.linalg.eigvalsh(covariance), 0.01))
    ratio, axis_ratio, measured = (
        float(np.sqrt(minor * major)),
        float(major / minor),
        check.n_sources > 0,
    )
    return {
        "sources": check.n_sources,
        "width_ratio": ratio if measured else None,
        "width_ratio_err": float(check.errors[0] / (2 * ratio)) if measured else None,
        "axis_ratio": axis_ratio if measured else None,
        "corrected": bool(correction),
        "contradicted": bool(check.wrong.any()),
        "width_doubt": check.size_doubt(
            _LIKELY[sampling_is_known(stack)], corrected=bool(correction)
        )
        / 2,
        "stretch": correction.stretch.tolist(),
        "blur": correction.blur.tolist(),
    }


def size_doubt(record: Mapping[str, Any]) -> float:
    """Return the rms error of the response's variance, from the record of a check."""
    return float(2 * record["width_doubt"])


def check_in_words(record: Mapping[str, Any]) -> str:
    """Return what a check measured."""
    if not record["sources"]:
        return "no source is clear enough to check the beam"
    count = f"{record['sources']} clear source{'s are' if record['sources'] > 1 else ' is'}"
    return (
        f"{count} {record['width_ratio']:.3f} +- {record['width_ratio_err']:.3f} times as wide as "
        f"the stated beam, with {record['axis_ratio']:.2f} times its axis ratio"
    )


def warn_about_beam(record: Mapping[str, Any], stack: Stack, settings: Settings) -> None:
    """Warn if the sources contradict the stated beam, and say what was done or can be."""
    if not (record["contradicted"] or (record["corrected"] and settings.correct_beam is None)):
        return
    found = check_in_words(record)
    if abs(np.log(record["width_ratio"] or 1)) > np.log(_PLAINLY_WRONG):
        found = f"the sources plainly contradict the stated beam, so check it and its unit: {found}"
    if record["contradicted"] and not record["corrected"]:
        remedy = f"{option('correct_beam', '--correct-beam')}".replace("=", "=True")
        outcome = (
            f"The fluxes are biased by about their flux_err; state the true beam, or pass {remedy}"
        )
    elif record["contradicted"]:
        outcome = "The beam was corrected, but still does not fit; state the true beam"
    else:
        outcome = "The beam was corrected to match them, and flux_err holds the doubt that is left"
        if not sampling_is_known(stack):
            outcome += f". If the maps were cut from HEALPix, give {option('parent_nside')}"
    warnings.warn(f"{found}. {outcome}", BeamWarning, stacklevel=4)


def warn_about_filtering(bands: Sequence[Band], limits: NDArray, high_passed: NDArray) -> None:
    """Warn of the bands that end at a multipole, and of those that lack large scales."""
    if np.isfinite(limits).any():
        pairs = zip(bands, limits, strict=True)
        ends = ", ".join(f"{band.name} at {ell:.0f}" for band, ell in pairs if np.isfinite(ell))
        message = f"the maps end at a multipole ({ends}); finer scales get no weight"
        warnings.warn(message, BeamWarning, stacklevel=4)
    if high_passed.any():
        names = ", ".join(
            band.name for band, lacks in zip(bands, high_passed, strict=True) if lacks
        )
        warnings.warn(
            f"band {names} has almost no power on large scales, as if it were already "
            "matched-filtered or high-pass filtered. Its fluxes are then wrong; search the "
            "unfiltered map",
            BeamWarning,
            stacklevel=4,
        )
