"""How set-points are corrected: the description's `controller` section."""

from __future__ import annotations

from dataclasses import dataclass

from flexkin_ros.description.settings.section import TINY, Section, payload_setting, setting

METHODS = ("joint", "pseudo_inverse", "weighted")


@dataclass(frozen=True, kw_only=True)
class ControllerSettings(Section):
    method: str = setting(
        "auto", "Use of the redundant sensors", choices=("auto", *METHODS), live=False
    )
    gain: float = setting(40.0, "Rate at which the correction closes", "1/s", maximum=1000)
    derivative_gain: float = setting(0.0, "The correction's lead", "s", maximum=10)
    max_correction: float = setting(0.05, "Bound on the correction", "rad or m", maximum=1)
    damping: bool = setting(False, "Let the motors yield to the vibration that the sensors show")
    timeout: float = setting(
        0.25,
        "Silence of the feedback after which the controller brakes",
        "s",
        minimum=TINY,
        maximum=60,
        parameter="feedback_timeout",
    )
    following_tolerance: float = setting(
        0.05, "How far a moving joint may be from its commands", "rad", minimum=TINY, maximum=1
    )
    hold_tolerance: float = setting(
        0.002, "How far a resting joint may be from its command", "rad", minimum=TINY, maximum=1
    )
    payload: float = payload_setting()
