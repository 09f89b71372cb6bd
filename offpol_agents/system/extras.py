"""Check that the optional dependencies of an extra, such as offpol-gym[study], are installed."""

import importlib.util

_MODULES = {
    "study": ("filelock", "matplotlib", "numba", "pandas", "psutil"),
    "sb3": ("stable_baselines3",),
    "logs": ("defusedxml", "h5py", "minari", "openpyxl", "pandas", "pyarrow"),
    "cluster": ("distributed",),
}


def require(extra: str, only: tuple[str, ...] = ()) -> None:
    """Raise `ModuleNotFoundError`, with the command to run, if a module of the extra is missing. It imports nothing.

    Args:
        extra: the name of the extra.
        only: the modules to check. By default, all those of the extra.
    """
    missing = [module for module in only or _MODULES[extra] if importlib.util.find_spec(module) is None]
    if missing:
        # The command names the packages and not the extra, so that it works however offpol-gym was installed.
        packages = " ".join(module.replace("_", "-") for module in missing)
        raise ModuleNotFoundError(
            f"this needs offpol-gym[{extra}], and {' and '.join(missing)} could not be found; "
            f"run: python -m pip install {packages}",
            name=missing[0],
        )
