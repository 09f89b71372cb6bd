"""One-line errors for optional dependencies."""

import importlib.util

_MODULES = {
    "study": ("filelock", "matplotlib", "numba", "pandas", "psutil"),
    "sb3": ("stable_baselines3",),
    "logs": ("h5py", "minari", "pandas", "pyarrow"),
    "cluster": ("distributed",),
}


def require(extra: str, only: tuple[str, ...] = ()) -> None:
    """The advice names the packages themselves, which works however offpol-gym was installed."""
    if missing := [module for module in only or _MODULES[extra] if importlib.util.find_spec(module) is None]:
        packages = " ".join(module.replace("_", "-") for module in missing)
        raise ModuleNotFoundError(
            f"this needs offpol-gym[{extra}], and {' and '.join(missing)} could not be found; "
            f"run: python -m pip install {packages}",
            name=missing[0],
        )
