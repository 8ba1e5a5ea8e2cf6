"""Which files of a folder belong to the result in it.

A result's picture lists the files that were written with it, and their checksums. So the folder
needs no extra file, and a file that the user has since changed is known to be the user's. Counts
that were made of the result, and written beside it, are listed by their own picture.
"""

import hashlib
import json
import re
import warnings
from pathlib import Path

from astropy.utils.exceptions import AstropyUserWarning

PICTURE, COUNTS_PICTURE = "overview.png", "counts.png"
_KEY = "wmf_photutils files"
# Release 0.1 kept no list. These are the files that it wrote only at times, and what marks each.
_UNLISTED = {
    "flux_limit.fits": rb"CREATOR = 'wmf_photutils",
    "sources.fits": rb"(?s)false_alarm_prob.*format_version",
    "sources.vot": rb"(?s)format_version.*false_alarm_prob|false_alarm_prob.*format_version",
    "sources.csv": rb'\A"id",.*"false_alarm_prob"',
    "sources.crtf": rb"\A#CRTF.*\n(global .*\n)*(circle\[\[.*label='(WMF J|\d).*, color=.*\n?)*\Z",
}


def record(folder: Path) -> dict[str, str]:
    """Return the picture's metadata, which lists the files now in `folder`."""
    return {_KEY: json.dumps({path.name: _digest(path) for path in sorted(folder.iterdir())})}


def remove_earlier(folder: Path, keep: set[str]) -> None:
    """Delete the result in `folder` and its counts, but for the files named in `keep`."""
    remove_counts(folder, keep)
    if (listed := _listed(folder / PICTURE)) is not None:
        _remove_unchanged(folder, listed, keep)
        return
    for name in _UNLISTED.keys() - keep:
        if _is_marked(folder / name):
            (folder / name).unlink()


def remove_counts(folder: Path, keep: set[str]) -> None:
    """Delete the counts of the result in `folder`, but for the files named in `keep`."""
    if (listed := _listed(folder / COUNTS_PICTURE)) is not None:
        _remove_unchanged(folder, listed, keep)
        if COUNTS_PICTURE not in keep:
            (folder / COUNTS_PICTURE).unlink()


def _remove_unchanged(folder: Path, listed: dict[str, str], keep: set[str]) -> None:
    for path in folder.iterdir():
        if path.name in keep or path.name not in listed or not path.is_file():
            continue
        if _digest(path) == listed[path.name]:
            path.unlink()
        else:
            warnings.warn(
                f"{path} is from the earlier result, and is kept because it was changed since",
                AstropyUserWarning,
                stacklevel=4,
            )


def _listed(picture: Path) -> dict[str, str] | None:
    from PIL import Image

    try:
        with Image.open(picture) as image:
            return dict(json.loads(image.info[_KEY]))
    except (OSError, KeyError, ValueError, TypeError):
        return None


def _is_marked(path: Path) -> bool:
    if not (path.is_file() and path.with_name("sources.ecsv").exists()):
        return False
    with path.open("rb") as file:
        return re.search(_UNLISTED[path.name], file.read(2**24)) is not None


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
