"""Fluxes in each band, from the fit that found the sources, with the CMB as correlated noise."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..detection.engine_inputs import EngineInputs
from ..detection.field_search import FieldSearch
from ..detection.rows import gap_flags
from ..detection.settings import Settings
from ..engine.band_fluxes import BandAmplitudes
from ..engine.response_fit import Correction
from ..engine.solve import measure_without_search
from ..instruments.bands import intensities_per_kelvin
from ..maps.flat import MapStack
from ..maps.positions import missing_as_off_map


def unmeasured(n_rows: int, n_bands: int) -> BandAmplitudes:
    """Return fluxes that are all missing."""
    shape = n_rows, n_bands
    return BandAmplitudes(np.full(shape, np.nan), np.full((*shape, n_bands), np.nan))


def fit_band_fluxes(
    search: FieldSearch, targets: NDArray, *, detected: bool
) -> tuple[BandAmplitudes, NDArray]:
    """Return fluxes (target, band) in Jy, and flags for edges and holes.

    Parameters
    ----------
    search
        The searched field. Its subtracted sources are fitted too.
    targets
        Pixel positions (x, y). Those off the map or in a hole get NaN.
    detected
        Whether the targets are a finder's estimates, which all the bands together can improve.
    """
    if not search.settings.per_scale or search.result.noise_is_known:
        # A filter at the widest beam has not kept the sharper bands' finer scales, and one that was
        # given its noise has not measured the CMB's.
        search = FieldSearch(search.maps, Settings(correct_beam=search.result.correction))
    positions = search.field.from_map(missing_as_off_map(targets))
    observed = search.field.footprint.observed(positions)
    fluxes, flags = unmeasured(len(targets), len(search.maps)), np.zeros(len(targets), int)
    if not observed.any():
        return fluxes, flags
    # Positions given twice are one source.
    wanted, row_of = np.unique(positions[observed].round(6), axis=0, return_inverse=True)
    if detected and len(search.maps) == 1:
        amplitudes = _single_map_amplitudes(search, wanted)
    else:
        amplitudes = search.result.amplitudes_at(wanted, exact=not detected)
    jansky = intensities_per_kelvin(search.maps.bands) * search.inputs.amplitude_unit
    fluxes[observed] = amplitudes.scaled(jansky)[row_of]
    flags[observed] = gap_flags(search, positions[observed])
    return fluxes, flags


@dataclass(frozen=True)
class HeldSources:
    """The sources of a searched field, to be fitted in other maps of it without a search.

    Attributes
    ----------
    positions
        Pixels (x, y) of the targets, and of the subtracted sources beside them.
    rows
        The index in `positions` of each target.
    correction
        The measured response.
    """

    positions: NDArray
    rows: NDArray
    correction: Correction

    @classmethod
    def of(cls, search: FieldSearch, targets: NDArray, *, detected: bool) -> "HeldSources":
        """Return the positions at which `fit_band_fluxes` measures the same `targets`."""
        field = search.field
        wanted = field.from_map(missing_as_off_map(targets))
        wanted, rows = np.unique(wanted.round(6), axis=0, return_inverse=True)
        positions = field.to_map(search.result.fitted_positions(wanted, exact=not detected))
        return cls(positions, rows.ravel(), search.result.correction)

    def fluxes(self, maps: MapStack) -> BandAmplitudes:
        """Return the targets' fluxes in Jy, of either sign, under the noise of these `maps`."""
        inputs = EngineInputs(maps, Settings())
        positions = inputs.field.from_map(self.positions)
        observed = inputs.field.footprint.observed(positions)
        fluxes = unmeasured(len(positions), len(maps))
        if observed[self.rows].any():
            amplitudes = measure_without_search(
                inputs.problem, self.correction, positions[observed]
            )
            jansky = intensities_per_kelvin(maps.bands) * inputs.amplitude_unit
            fluxes[observed] = amplitudes.scaled(jansky)
        return fluxes[self.rows]


def _single_map_amplitudes(search: FieldSearch, positions: NDArray) -> BandAmplitudes:
    """Return the finder's own amplitudes, which a single map has no other bands to improve."""
    found = search.forced(search.field.to_map(positions))
    spectra = search.result.amplitudes[found.templates]
    values, errors = found.flux[:, None] * spectra, found.errors.total[:, None] * spectra
    return BandAmplitudes(values, errors[:, :, None] ** 2)
