"""One-line errors for optional dependencies."""

import importlib.util

_MODULES = {
    "study": ("filelock", "matplotlib", "numba", "pandas", "psutil"),
    "sb3": ("stable_baselines3",),
    "cluster": ("distributed",),
}


def require(extra: str) -> None:
    for module in _MODULES[extra]:
        if importlib.util.find_spec(module) is None:
            advice = f'in the offpol-gym folder, run: pip install ".[{extra}]"'
            raise ModuleNotFoundError(f"{module} is missing, which offpol-gym[{extra}] brings; {advice}", name=module)
