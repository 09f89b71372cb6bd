"""Read a log from an HDF5 file of named arrays, as D4RL's datasets are."""

from __future__ import annotations

from typing import TYPE_CHECKING

from offpol_agents.logs.formats import array_dict, files
from offpol_agents.logs.formats.base import MemoryBudget
from offpol_agents.logs.formats.files import File
from offpol_agents.logs.options import ReadOptions
from offpol_agents.logs.schema.table_source import TableSource
from offpol_agents.system import extras

if TYPE_CHECKING:
    import h5py


class Hdf5Format:
    """An HDF5 file with a dataset for each column. It is read whole into memory."""

    description = "the path of an HDF5 file"

    def matches(self, source: object) -> bool:
        return files.starts_with(source, b"\x89HDF\r\n\x1a\n")

    def open(self, source: File, options: ReadOptions) -> list[TableSource]:
        extras.require("logs", only=("h5py",))
        import h5py

        try:
            with source.open("rb") as file, h5py.File(file, "r") as root:
                datasets = _datasets(root, source)
                MemoryBudget(str(source)).spend(sum(dataset.nbytes for dataset in datasets.values()))
                arrays = {name: dataset[()] for name, dataset in datasets.items()}
        except (OSError, KeyError, RuntimeError, TypeError, OverflowError, SystemError) as error:
            raise ValueError(f"{source} is damaged, or needs a plugin of HDF5: {error}") from None
        return [array_dict.from_arrays(arrays, str(source), options)]


def _datasets(root: h5py.File, source: File) -> dict[str, h5py.Dataset]:
    """Return the datasets by their paths, with nothing read yet. Any that would open another file is refused."""
    import h5py

    links: dict[str, object] = {}
    root.visititems_links(links.__setitem__)
    for name, link in links.items():  # before any is followed, since a soft link may lead to one of these
        if isinstance(link, h5py.ExternalLink):
            raise _other_file_error(source, name)
    datasets = {}
    for name in links:
        node = root[name]
        if "pandas_type" in node.attrs:
            raise ValueError(
                f"{source} was written by pandas, whose HDF5 files hold pickles. "
                "If you trust it, pass pandas.read_hdf(path)"
            )
        if isinstance(node, h5py.Dataset) and node.shape is not None:
            if node.external or node.is_virtual:
                raise _other_file_error(source, name)
            datasets[name] = node
    return datasets


def _other_file_error(source: File, name: str) -> ValueError:
    return ValueError(f"{source} keeps {name!r} in another file. If you trust it, load it with h5py and pass a dict")
