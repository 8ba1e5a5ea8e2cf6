"""Taking one beam out of an archive file that holds many."""

import tarfile
from pathlib import Path, PurePosixPath

from ..atomic import atomic_file


def unpack(archive: Path, path: Path) -> None:
    """Write to `path` the tar member of its name, or the FITS extension of its stem."""
    copy = _copy_member if archive.name.endswith(".tar.gz") else _copy_extension
    with atomic_file(path, overwrite=True) as scratch:
        if not copy(archive, scratch):
            raise OSError(f"{archive} does not hold {path.stem}; delete it and fetch it again")


def _copy_member(archive: Path, path: Path) -> bool:
    # Only the member's content is used, so no name in the archive decides where a file goes.
    try:
        with tarfile.open(archive) as members:
            for member in members:
                wanted = member.isfile() and PurePosixPath(member.name).name == path.name
                if wanted and (content := members.extractfile(member)):
                    path.write_bytes(content.read())
                    return True
    except tarfile.TarError:
        pass
    return False


def _copy_extension(archive: Path, path: Path) -> bool:
    from astropy.io import fits

    with fits.open(archive) as hdus:
        if path.stem not in hdus:
            return False
        fits.HDUList([fits.PrimaryHDU(), hdus[path.stem]]).writeto(path, output_verify="ignore")
    return True
