"""Read a log from NumPy's .npz archive of named arrays."""

import tokenize
import zipfile
import zlib

import numpy as np

from offpol_agents.logs.formats import array_dict, files
from offpol_agents.logs.formats.base import MemoryBudget
from offpol_agents.logs.formats.files import File
from offpol_agents.logs.options import ReadOptions
from offpol_agents.logs.schema.table_source import TableSource

_DAMAGE = (
    ValueError,
    OSError,
    EOFError,
    RuntimeError,
    MemoryError,
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
)


class NpzFormat:
    """What `numpy.savez` writes, with an array for each column. It is read whole, and nothing is unpickled."""

    description = "the path of an .npz file"

    def matches(self, source: object) -> bool:
        members = files.zip_members(source)
        return bool(members) and all(name.endswith(".npy") for name in members)

    def open(self, source: File, options: ReadOptions) -> list[TableSource]:
        MemoryBudget(str(source)).spend(sum(files.zip_members(source).values()))
        arrays = {}
        with source.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            for key in archive.files:
                try:
                    arrays[key] = archive[key]
                except _DAMAGE as error:
                    if "allow_pickle" in str(error):
                        raise ValueError(
                            f"{source} holds {key!r} as a pickle, which could run any code, and is never loaded. "
                            "Save it as an array of numbers, or of words with .astype(str)"
                        ) from None
                    raise ValueError(f"{source} is damaged, at {key!r}: {error}") from None
        return [array_dict.from_arrays(arrays, str(source), options)]
