"""Read a log from a Feather file, which is Arrow's own IPC format."""

import numpy as np
import pyarrow as pa

from offpol_agents.logs.formats import arrow_table, files
from offpol_agents.logs.formats.base import MemoryBudget
from offpol_agents.logs.formats.files import File
from offpol_agents.logs.options import ReadOptions
from offpol_agents.logs.schema.table_source import TableSource

_FILE_SIGNATURE = b"ARROW1\0\0"
_STREAM_SIGNATURE = b"\xff\xff\xff\xff"
_FRAME_SIGNATURES = (0x184D2204, 0xFD2FB528)  # of LZ4 and Zstandard
_MAX_PLAUSIBLE_BYTES = 2**40
_CHUNK_BYTES = 2**22


class FeatherFormat:
    """A Feather file of version 2, or a saved Arrow stream, with a row for each step. It is read whole into memory."""

    description = "the path of a Feather file"

    def matches(self, source: object) -> bool:
        return files.starts_with(source, _FILE_SIGNATURE, _STREAM_SIGNATURE)

    def open(self, source: File, options: ReadOptions) -> list[TableSource]:
        name = str(source)
        budget = MemoryBudget(name)
        data = bytearray()
        with source.open("rb") as file:
            while chunk := file.read(_CHUNK_BYTES):
                budget.spend(len(chunk))
                data += chunk
        MemoryBudget(name).spend(_unpacked_bytes(data))
        try:
            if data.startswith(_FILE_SIGNATURE):
                reader = pa.ipc.open_file(pa.py_buffer(data))
                batches = map(reader.get_batch, range(reader.num_record_batches))
            else:
                reader = batches = pa.ipc.open_stream(pa.py_buffer(data))
            table = arrow_table.collect(batches, reader.schema, name)
            table.validate(full=True)  # Arrow trusts the offsets in a file
        except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
            raise ValueError(f"{name} is damaged, or is not a Feather file: {error}") from None
        return [arrow_table.from_arrow(table, name, options)]


def _unpacked_bytes(data: bytearray) -> int:
    """Add up the sizes of the compressed buffers, which pyarrow tells only by unpacking them.

    Each starts at a multiple of 8 bytes, with its unpacked size in 8 bytes, and then the signature of its codec.
    """
    num_words = len(data) // 8
    words = np.frombuffer(data, "<i8", num_words)
    first_halves = np.frombuffer(data, "<u4", 2 * num_words)[::2]
    sizes = words[:-1][np.isin(first_halves[1:], _FRAME_SIGNATURES)]
    return sum(size for size in sizes.tolist() if 0 < size < _MAX_PLAUSIBLE_BYTES)  # others match by chance
