"""From numbers to colours, ticks and short labels."""

import math

import numpy as np

from offpol_gym.checks import Array

Color = tuple[int, int, int]

# Eleven even samples of viridis (van der Walt and Smith, CC0), whose lightness rises all the way.
_VIRIDIS = np.array(
    [
        list(bytes.fromhex(code))
        for code in [
            "440154",
            "482475",
            "414487",
            "355f8d",
            "2a788e",
            "21918c",
            "22a884",
            "44bf70",
            "7ad151",
            "bddf26",
            "fde725",
        ]
    ]
)
DIVERGED: Color = (190, 194, 200)


def limits(*values: Array) -> tuple[float, float]:
    """A range that holds 0 and every finite value, and is never empty."""
    finite = np.concatenate([[0.0], *(v[np.isfinite(v)] for v in values)])
    low, high = float(finite.min()), float(finite.max())
    return (low, high) if high - low > 1e-300 else (0.0, 1.0)


def colors(values: Array, low: float, high: float) -> list[Color]:
    """Values outside the range take its ends' colours."""
    position = np.nan_to_num((values - low) / (high - low)).clip(0, 1)
    anchors = np.linspace(0, 1, len(_VIRIDIS))
    rgb = np.column_stack([np.interp(position, anchors, channel) for channel in _VIRIDIS.T]).round().astype(int)
    rgb[np.isnan(values)] = DIVERGED
    return [(r, g, b) for r, g, b in rgb.tolist()]


def ticks(low: float, high: float, most: int = 5) -> list[float]:
    """Round numbers, evenly spaced, that reach at least from `low` to `high`."""
    rough = (high - low) / most
    unit = 10.0 ** math.floor(math.log10(rough))
    step = next(unit * factor for factor in (1, 2, 2.5, 5, 10) if unit * factor >= rough * (1 - 1e-9))
    return [step * i for i in range(math.floor(low / step + 1e-9), math.ceil(high / step - 1e-9) + 1)]


def short(value: float, digits: int = 3) -> str:
    if not math.isfinite(value):
        return "inf"
    text = f"{value:,.0f}" if 10**digits <= abs(value) < 1e5 else f"{value + 0.0:.{digits}g}"
    return text.replace("e+0", "e").replace("e+", "e").replace("e-0", "e-").replace("-", "−")
