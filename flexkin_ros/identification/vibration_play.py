"""How much softer a gear seems while it rings across its play."""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq

_SINE = np.sin(np.linspace(0, 2 * np.pi, 64, endpoint=False))
_SOFTEST = 0.05  # the least share that is returned


def stiffness_share(amplitude: float, half_play: float, wind_up: float) -> float:
    """The describing function of a dead zone: the first harmonic of its output over its input's.

    The gear swings by `amplitude` about the place at which its mean twist is the static `wind_up`.
    For no wind-up and a large amplitude A it tends to 1 - 4 h / (π A). All are in rad, or in m.
    """
    if amplitude <= abs(wind_up) or not half_play:
        return 1.0

    def twist(centre: float) -> np.ndarray:
        deflection = centre + amplitude * _SINE
        return deflection - np.clip(deflection, -half_play, half_play)

    reach = 2 * (amplitude + half_play)
    centre = brentq(lambda centre: twist(centre).mean() - wind_up, -reach, reach)
    return max(2 * float((twist(centre) * _SINE).mean()) / amplitude, _SOFTEST)
