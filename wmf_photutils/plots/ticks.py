"""Ticks in plain numbers for logarithmic axes."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axis import Axis

# Over a wider range than this ratio, ticks at 2 and 5 would crowd.
_WIDE = 200


def plain_log_ticks(axis: "Axis") -> None:
    """Label an axis, whose limits are set, at 1, 2, 5, 10, or only at the powers of ten."""
    from matplotlib.ticker import LogLocator, NullFormatter

    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1,) if high > _WIDE * low else (1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())
