"""Check the format version that a stored file states."""

import os


def check_version(path: str | os.PathLike[str], version: object, newest: int) -> None:
    """Raise `ValueError` unless this release can read a stored file's format version.

    Args:
        path: the file, for the message.
        version: the version that the file states, which is not yet checked in any way.
        newest: the newest version that this release reads.
    """
    if type(version) is not int or version < 1:
        raise ValueError(f"{path} is damaged: its format version is {version!r:.50}")
    if version > newest:
        raise ValueError(
            f"{path} has format version {version}, newer than this release reads ({newest}); upgrade offpol-gym"
        )
