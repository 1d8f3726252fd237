"""Everything that flexkin raises or warns with."""

from __future__ import annotations

import difflib
from collections.abc import Iterable

_NEAR = 0.75  # of difflib: one slip in a word of four letters


class FlexkinError(Exception):
    """Base of every error that flexkin raises on purpose."""


class DescriptionError(FlexkinError):
    """A URDF or YAML description cannot be used."""


class InputError(FlexkinError, ValueError):
    """An argument or a data file cannot be used."""


class ConvergenceError(FlexkinError):
    """A solver found no trustworthy answer."""


class BucklingError(ConvergenceError):
    """The load leaves the robot without a stable, small deflection.

    `load_fraction` is the largest share of the load that it was found to carry.
    """

    def __init__(self, message: str, load_fraction: float = 0.0) -> None:
        super().__init__(message)
        self.load_fraction = load_fraction


class SingularityError(ConvergenceError):
    """The loops cannot close, or close only at or beyond a singularity."""


class UnreachableError(FlexkinError):
    """No joint positions put the TCP on the target.

    `residual` (m) and `angle_residual` (rad) are the closest miss. `joint` names the joint that
    prevents getting closer.
    """

    def __init__(
        self,
        message: str,
        residual: float = 0.0,
        angle_residual: float = 0.0,
        joint: str | None = None,
    ) -> None:
        super().__init__(message)
        self.residual = residual
        self.angle_residual = angle_residual
        self.joint = joint


class FlexkinWarning(UserWarning):
    """The input is usable, but the results may not be what the user expects."""


def unknown(kind: str, name: object, valid: Iterable[str]) -> str:
    """Word the complaint about a name that is not among the valid ones."""
    choices = list(valid)
    close = difflib.get_close_matches(str(name)[:100], choices, n=1)
    hint = f" (did you mean '{close[0]}'?)" if close else ""
    listed = ", ".join(choices[:40]) + (", ..." if len(choices) > 40 else "")
    return f"unknown {kind} '{str(name)[:100]}'{hint}; valid: {listed or 'none'}"


def near_miss(name: str, valid: Iterable[str]) -> bool:
    """Whether a name that may be meant for someone else looks more like a slip of the keys."""
    alike = [word for word in valid if abs(len(word) - len(name)) <= 2]
    return bool(difflib.get_close_matches(name.lower(), alike, n=1, cutoff=_NEAR))
