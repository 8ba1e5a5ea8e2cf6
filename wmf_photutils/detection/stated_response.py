"""The response that a stack's beams and window state, on a field's grid."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..engine.field import Field
from ..filters.response import Response
from ..instruments.beams import Beam, beam_axes
from ..maps.flat import MapStack
from ..maps.geometry import central_metric, north_east, pixel_side
from ..maps.window import SamplingWindow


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
    )


def to_east_north(stack: MapStack) -> NDArray:
    """Return the rotation from the axes of a field's grid to east and north, in its middle."""
    middle = (np.array([stack.shape[::-1]]) - 1) / 2
    return north_east(stack, middle)[0] @ np.linalg.inv(central_metric(stack))


def _ellipse(beam: Beam, stack: MapStack) -> NDArray:
    if beam.axis_ratio == 1:
        return np.eye(2)
    major, minor = beam_axes(beam) @ to_east_north(stack)
    return np.outer(major, major) * beam.axis_ratio + np.outer(minor, minor) / beam.axis_ratio
