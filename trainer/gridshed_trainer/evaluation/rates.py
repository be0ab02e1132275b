"""A rate with its counts and its 95% interval."""

from collections.abc import Sequence
from typing import Any

import numpy as np

_Z = 1.959964


def rate(flags: Sequence[bool], weights: Sequence[float] | None = None) -> dict[str, Any]:
    """Wilson's interval. Weighted samples count as Kish's effective number, (Σw)² / Σw²."""
    if not flags:
        return {"count": 0, "of": 0, "pct": None, "low_pct": None, "high_pct": None}
    weight = np.ones(len(flags)) if weights is None else np.array(weights)
    share, size = float(weight[np.array(flags)].sum() / weight.sum()), weight.sum() ** 2 / (weight**2).sum()
    centre = (share + _Z**2 / (2 * size)) / (1 + _Z**2 / size)
    half = _Z * np.sqrt(share * (1 - share) / size + (_Z / (2 * size)) ** 2) / (1 + _Z**2 / size)
    return {
        "count": int(sum(flags)),
        "of": len(flags),
        "pct": 100 * share,
        "low_pct": round(100 * float(centre - half), 4) + 0.0,
        "high_pct": round(100 * float(centre + half), 4),
    }
