"""Write files so that a crash or a full disk leaves the old one whole."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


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


def check_version(path: str | os.PathLike[str], found: object, newest: int) -> None:
    if type(found) is not int or found < 1:
        raise ValueError(f"{path} is damaged: its format version is {found!r:.50}")
    if found > newest:
        raise ValueError(
            f"{path} has format version {found}, newer than this release reads ({newest}); upgrade offpol-gym"
        )
