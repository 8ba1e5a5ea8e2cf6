"""The response that a stack's beams and window state, on a field's grid."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..engine.field import Field
from ..filters.missing_modes import MissingModes, Strip
from ..filters.response import LEAST_TRANSFER, Response, Transfer
from ..instruments.beams import Beam, beam_axes
from ..instruments.filtering import Filtering
from ..maps.flat import MapStack
from ..maps.grids.geometry import central_metric, map_middle, north_east, pixel_side
from ..maps.grids.window import SamplingWindow

# A mode's weight rises from 0, where a stated transfer function is `LEAST_TRANSFER`, to 1, where it
# is this much higher.
_WEAKENED = 0.25


def stated_response(stack: MapStack, field: Field) -> Response:
    """Return what each band is said to do to a point."""
    window = stack.window
    spacing = max(np.pi / window.ell_max, pixel_side(stack)) / field.pixel
    # Finely over the grid's own modes, then on to the copies that sampling folds onto them.
    near = np.linspace(0, 1.5 * field.grid.k_max, 768)
    k = np.append(near, near[-1] + np.linspace(0, 2 * np.pi / spacing, 129)[1:])
    ell = k / field.pixel
    return Response(
        k,
        np.array([np.maximum(band.beam.transfer(ell), 0) for band in stack.bands]),
        pixel=SamplingWindow(pixel=window.pixel).transfer(ell),
        resampling=replace(window, pixel=0.0).transfer(ell),
        forms=np.array([_ellipse(band.beam, stack) for band in stack.bands]),
        spacing=spacing,
        filters=[field.on_grid(passed) for passed in _stated_transfers(stack)],
    )


def stated_missing(stack: MapStack) -> MissingModes:
    """Return the multipoles that the maps are stated to lack."""
    missing, metric = MissingModes(np.full(len(stack), np.inf)), central_metric(stack)
    for index, stated in enumerate(band.filtering for band in stack.bands):
        if stated is not None:
            highest = np.where(np.arange(len(stack)) == index, stated.ell_max, np.inf)
            x, y = metric @ [np.cos(stated.scan_angle), np.sin(stated.scan_angle)]
            strip = Strip(float(np.arctan2(y, x)), stated.scan_high_pass)
            is_new = strip.cut > 0 and strip not in missing.strips
            missing |= MissingModes(highest, stated.ell_min, (strip,) * is_new)
    return missing


def mode_weights(stack: MapStack, missing: MissingModes) -> Transfer | None:
    """Return the weight of each multipole, if it is not 1: what some band lacks gets none."""
    transfers = [passed for passed in _stated_transfers(stack) if passed is not None]
    if not (transfers or missing.lowest or missing.strips):
        return None

    def weigh(kx: NDArray, ky: NDArray) -> NDArray:
        least = np.min([passed(kx, ky) for passed in transfers] or [np.ones(())], axis=0)
        # A mode that was much weakened also holds what leaked into it from the field's edges.
        return missing.weights(kx, ky) * np.clip((least - LEAST_TRANSFER) / _WEAKENED, 0, 1)

    return weigh


def _stated_transfers(stack: MapStack) -> list[Transfer | None]:
    """Return each band's stated transfer function, of multipoles along the axes of a field."""
    metric = central_metric(stack)
    axes = metric / np.linalg.norm(metric, axis=0)

    def transfer(stated: Filtering, kx: NDArray, ky: NDArray) -> NDArray:
        along_x, along_y = (axis[0] * kx + axis[1] * ky for axis in axes.T)
        return stated.transfer_at(along_x, along_y, np.hypot(kx, ky))

    return [
        None if stated is None or stated.transfer is None else partial(transfer, stated)
        for stated in (band.filtering for band in stack.bands)
    ]


def to_east_north(stack: MapStack) -> NDArray:
    """Return the rotation from the axes of a field's grid to east and north, in its middle."""
    return north_east(stack, map_middle(stack.shape))[0] @ np.linalg.inv(central_metric(stack))


def _ellipse(beam: Beam, stack: MapStack) -> NDArray:
    if beam.axis_ratio == 1:
        return np.eye(2)
    major, minor = beam_axes(beam) @ to_east_north(stack)
    return np.outer(major, major) * beam.axis_ratio + np.outer(minor, minor) / beam.axis_ratio
