"""Numbers as text, with only the digits that their errors leave."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

SHOWN_DIGITS = 12
_GUARD = 3.0  # the last digit shown is worth at least this many times the estimated error


def right_digits(value: float, error: float, most: int = SHOWN_DIGITS) -> int:
    """How many significant digits of the value can be trusted. Zero means that none can."""
    if not value or not math.isfinite(value) or not error > 0:
        return most if value else 0
    if not 10 * error < abs(value):
        return 0
    place = math.ceil(math.log10(_GUARD * error))
    return min(math.floor(math.log10(abs(value))) - place + 1, most)


def number_text(value: float, error: float, most: int = SHOWN_DIGITS) -> str:
    """The value to its last right digit, or "0" if it cannot be told from zero."""
    digits = right_digits(value, error, most)
    return f"{value:.{digits}g}" if digits else "0"


def aligned(columns: Sequence[Sequence[str]]) -> str:
    """Columns of cells, side by side and flush right."""
    padded = ([cell.rjust(max(map(len, column))) for cell in column] for column in columns)
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))


def point_text(z: Any, errors: Any) -> str:
    """A point, as a list."""
    errors = np.zeros(len(z)) if errors is None else np.asarray(errors)
    return f"[{', '.join(map(number_text, np.asarray(z).tolist(), errors.tolist()))}]"
