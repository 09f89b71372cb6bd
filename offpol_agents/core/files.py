"""Write files so that a crash or a full disk leaves the old one whole."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np


@contextlib.contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A file that replaces `path` only once it is complete and on disk."""
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        with temporary.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def read_arrays(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    """Every array of an `.npz` file, with pickles refused."""
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                return dict(archive)
        except Exception as error:  # damage surfaces as any of a dozen types, from zipfile, zlib and NumPy
            raise ValueError(f"{path} is truncated, damaged or not an .npz file ({error})") from None


def check_version(path: str | os.PathLike[str], found: object, newest: int) -> None:
    if type(found) is not int or found < 1:
        raise ValueError(f"{path} is damaged: its format version is {found!r:.50}")
    if found > newest:
        raise ValueError(
            f"{path} has format version {found}, newer than this release reads ({newest}); upgrade offpol-gym"
        )
