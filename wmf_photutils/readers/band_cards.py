"""The card that carries a bandpass along with a map."""

import json
from collections.abc import Mapping
from typing import Any

from ..errors import InputError
from ..instruments.bandpasses import Bandpass
from ..instruments.bands import Band

_CARD = "WMFBPASS"


def bandpass_cards(band: Band) -> dict[str, str]:
    """Return the card for a band's bandpass, or none."""
    return {} if band.bandpass is None else {_CARD: json.dumps(band.bandpass.describe())}


def stated_bandpass(header: Mapping[str, Any]) -> Bandpass | None:
    """Return the bandpass that `bandpass_cards` recorded, if any."""
    try:
        return Bandpass._from_nodes(**json.loads(header[_CARD])) if _CARD in header else None
    except (TypeError, ValueError):
        raise InputError(f"its card {_CARD} is damaged; write the map again") from None
