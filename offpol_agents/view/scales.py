"""Turn numbers into colours, axis ticks and short labels."""

import math
from typing import NamedTuple

import numpy as np

from offpol_gym.checks import Array

RGB = tuple[int, int, int]

# Eleven even samples of viridis (van der Walt and Smith, CC0), whose lightness rises all the way.
_VIRIDIS_HEX = "440154 482475 414487 355f8d 2a788e 21918c 22a884 44bf70 7ad151 bddf26 fde725"
_VIRIDIS = np.array([list(bytes.fromhex(code)) for code in _VIRIDIS_HEX.split()])
DIVERGED: RGB = (190, 194, 200)

_TOLERANCE = 1e-9  # so that rounding error adds no tick


class Limits(NamedTuple):
    """The ends of an axis or of a colour scale."""

    low: float
    high: float


def limits(*arrays: Array) -> Limits:
    """Return the smallest range that covers 0 and every finite value, or (0, 1) if that has no width."""
    finite = np.concatenate([[0.0], *(values[np.isfinite(values)] for values in arrays)])
    low = float(finite.min())
    high = float(finite.max())
    return Limits(low, high) if high - low > 1e-300 else Limits(0.0, 1.0)


def viridis(values: Array, low: float, high: float) -> list[RGB]:
    """Return each value's colour. A value outside the range has that of the nearer end, and NaN has `DIVERGED`."""
    fractions = np.nan_to_num((values - low) / (high - low)).clip(0, 1)
    sample_fractions = np.linspace(0, 1, len(_VIRIDIS))
    channels = [np.interp(fractions, sample_fractions, channel) for channel in _VIRIDIS.T]
    rgb = np.column_stack(channels).round().astype(int)
    rgb[np.isnan(values)] = DIVERGED
    return [(red, green, blue) for red, green, blue in rgb.tolist()]


def ticks(low: float, high: float, intervals: int = 5) -> list[float]:
    """Return evenly spaced round numbers that cover the range, no closer together than its length over `intervals`."""
    min_spacing = (high - low) / intervals
    unit = 10.0 ** math.floor(math.log10(min_spacing))
    spacing = next(unit * factor for factor in (1, 2, 2.5, 5, 10) if unit * factor >= min_spacing * (1 - _TOLERANCE))
    first = math.floor(low / spacing + _TOLERANCE)
    last = math.ceil(high / spacing - _TOLERANCE)
    return [spacing * index for index in range(first, last + 1)]


def short_number(value: float, digits: int = 3) -> str:
    """Format a number compactly, as in 0.123, 12,346 or 1.23e7."""
    if not math.isfinite(value):
        return "inf"
    value += 0.0  # turns -0 into 0
    text = f"{value:,.0f}" if 10**digits <= abs(value) < 1e5 else f"{value:.{digits}g}"
    return text.replace("e+0", "e").replace("e+", "e").replace("e-0", "e-").replace("-", "−")
