"""What the estimator assumes: the description's `estimator` section."""

from __future__ import annotations

from dataclasses import dataclass

from flexkin_ros.description.data import Description
from flexkin_ros.description.settings.section import TINY, Section, payload_setting, setting

METHODS = ("loads", "modal")
_SENSED_MOMENT = 5.0  # N m: the default prior where a wrist sensor shows the moment
_SUPPORTS = ("clamped", "pinned", "guided", "free")
ENDS = tuple(f"{root}-{tip}" for root in _SUPPORTS for tip in _SUPPORTS)


@dataclass(frozen=True, kw_only=True)
class EstimatorSettings(Section):
    method: str = setting("loads", "How the deflection is estimated", choices=METHODS, live=False)
    ends: str = setting(
        "clamped-free", "The modal method's root and tip conditions", choices=ENDS, live=False
    )
    force: float = setting(30.0, "Prior on the unknown force at the TCP", "N")
    moment: float = setting(0.0, "Prior on the unknown moment at the TCP", "N m")
    acceleration: float = setting(30.0, "Prior on each beam's unknown acceleration", "m/s²")
    use_stamps: bool = setting(True, "Use the motion and the past; off saves CPU", live=False)
    ringing: float = setting(
        0.0, "With stamps, that prior as a share of the TCP's recent acceleration; 0 keeps it fixed"
    )
    stiffness_error: float = setting(
        0.1, "Prior on the share by which the whole robot is softer or stiffer", maximum=0.3
    )
    motion_bandwidth: float = setting(
        100.0, "Bandwidth of the motors' rates and accelerations", "Hz", minimum=TINY
    )
    bandwidth: float = setting(75.0, "Bandwidth of rates and accelerations", "Hz", minimum=TINY)
    payload: float = payload_setting()

    @classmethod
    def of(cls, description: Description) -> EstimatorSettings:
        has_wrench = any(sensor.kind == "wrench" for sensor in description.instruments.values())
        return cls(moment=_SENSED_MOMENT * has_wrench).changed(description.settings("estimator"))
