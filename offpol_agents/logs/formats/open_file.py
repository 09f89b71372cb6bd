"""Read a log from a file that the user has open, or from a buffer such as `io.StringIO`."""

from collections.abc import Callable, Sequence
from typing import IO, Any

from offpol_agents.logs.formats.base import Format, MemoryBudget
from offpol_agents.logs.formats.files import MemoryFile
from offpol_agents.logs.log import Log
from offpol_agents.logs.options import ReadOptions
from offpol_agents.logs.schema.table_source import TableSource

_CHUNK_SIZE = 2**22


class OpenFileFormat:
    """Anything with a file's methods. It is read whole into memory, from where it stands, and is left open.

    Args:
        format_of: finds the format of the contents.
    """

    description = "an open file"

    def __init__(self, format_of: Callable[[object], Format[Any]]) -> None:
        self._format_of = format_of

    def matches(self, source: object) -> bool:
        return hasattr(source, "read") and hasattr(source, "readline")  # the likes of a ZipFile have only the first

    def open(self, source: IO[Any], options: ReadOptions) -> Sequence[TableSource] | Log:
        name = getattr(source, "name", None)
        name = name if isinstance(name, str) and name else "the open file"
        budget = MemoryBudget(name)
        chunks = []
        try:
            while chunk := source.read(_CHUNK_SIZE):
                if isinstance(chunk, str):  # the file has decoded it already
                    chunk = chunk.encode()
                    options = options._replace(encoding="utf-8")
                budget.spend(len(chunk))
                chunks.append(chunk)
        except UnicodeError as error:
            raise ValueError(
                f"{name} is not text in the encoding it was opened with ({error}). Open it as 'rb'"
            ) from None
        if not chunks:
            raise ValueError(f"{name} has nothing left to read. If it was just read or written, call its seek(0)")
        file = MemoryFile(name, b"".join(chunks))
        return self._format_of(file).open(file, options)
