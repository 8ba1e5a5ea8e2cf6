"""`Filtering`: the modes that a map is stated to have lost."""

import json
import os
import warnings
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import astropy.units as u
import numpy as np
from astropy.utils.exceptions import AstropyUserWarning
from numpy.typing import NDArray
from scipy import ndimage

from ..errors import InputError, blaming, option
from ..filters.response import LEAST_TRANSFER
from .beams import Beam

_NUMBERS = ("ell_min", "ell_max", "scan_high_pass")
# A filter may amplify a little: undoing a pixel window takes up to (π/2)² = 2.5. A transfer
# function in per cent reaches nearly 100.
_MOST_TRANSFER = 10
# An amplitude or a part of a source's peak below this changes fluxes less than their calibration.
_NEGLIGIBLE = 0.02


@dataclass(frozen=True, eq=False)
class Filtering:
    """What a filter has done to a band's whole map, noise included.

    Attributes
    ----------
    ell_min, ell_max
        The multipoles below and above which nothing is left.
    scan_high_pass, scan_angle
        The multipole along the scan below which nothing is left, and the scan's direction in
        radians, from the map's x axis toward y.
    transfer
        The amplitude that passed: at each multipole from 0, or in the layout of `numpy.fft.fft2`.
        Beyond the end of a list, its last value holds.
    steps
        For a `transfer` in two dimensions, the multipoles between its columns and between its rows.
    """

    ell_min: float = 0.0
    ell_max: float = np.inf
    scan_high_pass: float = 0.0
    scan_angle: float = 0.0
    transfer: NDArray | None = None
    steps: tuple[float, ...] = ()

    @classmethod
    def checked(
        cls,
        scan_angle: u.Quantity,
        transfer: Any,
        pixels: tuple[tuple[int, int], NDArray] | None,
        **multipoles: float | None,
    ) -> Self:
        """Return a user's statement. `pixels` are a flat map's shape and pixel sides in radians."""
        numbers = {
            name: _multipole(name, one) for name, one in multipoles.items() if one is not None
        }
        if numbers.get("ell_min", 0) >= numbers.get("ell_max", np.inf):
            raise InputError(
                f"{option('ell_min')} must lie below {option('ell_max')}, or nothing passes"
            )
        if not (isinstance(scan_angle, u.Quantity) and scan_angle.unit.is_equivalent(u.rad)):
            raise InputError(f"{option('scan_angle')} must be an angle, such as 90 * u.deg")
        values, steps = (None, ()) if transfer is None else _checked_transfer(transfer, pixels)
        return cls(
            **numbers, scan_angle=float(scan_angle.to_value(u.rad)), transfer=values, steps=steps
        )

    def transfer_at(self, along_x: NDArray, along_y: NDArray, ell: NDArray) -> NDArray:
        """Return `transfer` at multipoles `ell`, which have these parts along the map's axes."""
        if self.transfer is None:
            return np.ones(np.shape(ell))
        if self.transfer.ndim == 1:
            return np.interp(ell, np.arange(len(self.transfer)), self.transfer)
        cells = np.broadcast_arrays(along_y / self.steps[1], along_x / self.steps[0])
        return ndimage.map_coordinates(self.transfer, cells, order=1, mode="grid-wrap")

    def passed(self, along_x: NDArray, along_y: NDArray, ell: NDArray) -> NDArray:
        """Return `transfer_at`, and 0 in the modes that were cut."""
        along_scan = along_x * np.cos(self.scan_angle) + along_y * np.sin(self.scan_angle)
        kept = (ell >= self.ell_min) & (ell <= self.ell_max)
        kept = kept & (abs(along_scan) >= self.scan_high_pass)
        return self.transfer_at(along_x, along_y, ell) * kept

    def warn_if_table_is_short(self, beams: Sequence[Beam], highest: float) -> None:
        """Warn if `transfer` ends where sources still have signal, in maps that reach `highest`.

        A table that has reached 1, or has fallen to nothing, needs no further rows.
        """
        if self.transfer is None or self.transfer.ndim != 1:
            return
        end, last = len(self.transfer) - 1, self.transfer[-1]
        highest = min(highest, self.ell_max)
        # A Gaussian beam has the fraction b(ℓ₁) − b(ℓ₂) of its peak between two multipoles.
        beyond = max((-np.diff(beam.transfer([end, highest]))[0] for beam in beams), default=0)
        if beyond > _NEGLIGIBLE and last > LEAST_TRANSFER and abs(last - 1) > _NEGLIGIBLE:
            warnings.warn(
                f"{option('transfer')} ends at ell = {end}, and about {beyond:.0%} of a source's "
                f"peak lies beyond; its last value, {last:.3g}, is assumed there. Extend the "
                f"table, or give {option('ell_max')} if the maps hold nothing beyond",
                AstropyUserWarning,
                stacklevel=4,
            )

    def describe(self) -> dict[str, Any]:
        """Return the statement as plain values. A transfer function is known by its checksum."""
        stated: dict[str, Any] = {
            name: getattr(self, name) for name in _NUMBERS if 0 < getattr(self, name) < np.inf
        }
        if self.scan_high_pass:
            stated["scan_angle_deg"] = float(np.degrees(self.scan_angle))
        if self.transfer is not None:
            stated["transfer_crc32"] = zlib.crc32(self.transfer.tobytes())
        return stated

    def to_text(self) -> str:
        """Return the statement for a FITS card, all but a transfer function in two dimensions."""
        stated = {name: getattr(self, name) for name in (*_NUMBERS, "scan_angle")}
        if self.transfer is not None and self.transfer.ndim == 1:
            stated["transfer"] = self.transfer.round(5).tolist()
        return json.dumps(stated)

    @classmethod
    def from_text(cls, text: str) -> Self:
        """Return the statement that `to_text` recorded."""
        stated = json.loads(text)
        transfer = np.array(stated.pop("transfer"), float) if "transfer" in stated else None
        return cls(**stated, transfer=transfer)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Filtering) and self.describe() == other.describe()

    def __hash__(self) -> int:
        return hash(repr(self.describe()))


def _multipole(name: str, value: Any) -> float:
    is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    if not (is_number and 0 <= value < np.inf):
        raise InputError(
            f"{option(name)} must be a multipole, a plain positive number; got {value!r}"
        )
    return float(value)


def _checked_transfer(
    given: Any, pixels: tuple[tuple[int, int], NDArray] | None
) -> tuple[NDArray, tuple[float, ...]]:
    name = option("transfer")
    try:
        values = np.asarray(_read(given) if isinstance(given, str | os.PathLike) else given)
        # The transfer function of a real filter may come out of an FFT as complex numbers.
        values = np.real_if_close(values, 1e6).astype(float, casting="same_kind")
    except TypeError:
        raise InputError(
            f"{name} must be an array of real numbers, or a file that holds one"
        ) from None
    steps: tuple[float, ...] = ()
    if pixels is not None and values.ndim == 2:
        (ny, nx), sides = pixels
        if values.shape == (ny, nx // 2 + 1):
            opposite = np.roll(values[::-1], 1, axis=0)[:, (nx - 1) // 2 : 0 : -1]
            values = np.hstack([values, opposite])
        steps = tuple((2 * np.pi / (sides * [nx, ny])).tolist())
    if not (values.shape == (pixels and pixels[0]) or (values.ndim == 1 and len(values) > 2)):
        flat = ""
        if pixels:
            flat = f", or be an array of the maps' shape {pixels[0]} as numpy.fft.fft2 orders it"
        raise InputError(
            f"{name} has the shape {values.shape}; it must list the amplitude that passed at ell = "
            f"0, 1, 2, ...{flat}"
        )
    if not np.isfinite(values).all():
        raise InputError(f"{name} has values that are not finite; give 0 where nothing passed")
    if values.max() <= LEAST_TRANSFER:
        raise InputError(
            f"{name} passes nothing: its largest value is {values.max():.3g}, "
            "where 1 means unfiltered"
        )
    if values.max() > _MOST_TRANSFER:
        raise InputError(
            f"{name} reaches {values.max():.3g}, where 1 means unfiltered; if it is in per cent, "
            "divide it by 100"
        )
    return values, steps


def _read(path: str | os.PathLike[str]) -> NDArray:
    """Return a FITS image, or a table of ℓ and amplitude as a value for each multipole."""
    from astropy.io import fits

    from ..tables.columns import MULTIPOLE_KEYS, find_column, numbers
    from ..tables.curves import two_columns
    from ..tables.files import read_table

    try:
        if (image := fits.getdata(path)).dtype.names is None:
            return np.asarray(image)
    except (OSError, IndexError):
        pass
    table = read_table(path)
    with blaming(path):
        if len(table.colnames) == 1:
            return numbers(table, table.colnames[0]).ravel()
        names = two_columns(table, find_column(table, MULTIPOLE_KEYS), None, "ell and transfer")
        ell, amplitude = (numbers(table, name).ravel() for name in names)
        if not (np.all(np.diff(ell) > 0) and 0 <= ell[0] < ell[-1] < 1e7):
            raise InputError(f"column {names[0]!r} must hold rising multipoles")
    return np.interp(np.arange(int(ell[-1]) + 1), ell, amplitude)
