"""Everything that flexkin raises or warns with."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Sequence

_TYPO_SIMILARITY = 0.75  # difflib's ratio for one wrong letter in a word of four
_TYPO_LENGTH = 2  # letters that a typo may add or drop
_LONGEST_NAME = 100  # characters that a message quotes
_MOST_CHOICES = 40  # that a message lists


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
    """The message for a name that is not among the valid ones, with the closest as a hint."""
    choices = list(valid)
    quoted = str(name)[:_LONGEST_NAME]
    close = difflib.get_close_matches(quoted, choices, n=1)
    hint = f" (did you mean '{close[0]}'?)" if close else ""
    return f"unknown {kind} '{quoted}'{hint}; valid: {listed(choices, _MOST_CHOICES) or 'none'}"


def listed(names: Sequence[str], most: int) -> str:
    """The first `most` names with commas between, and an ellipsis if there are more."""
    return ", ".join(names[:most]) + (", ..." if len(names) > most else "")


def near_miss(name: str, valid: Iterable[str]) -> bool:
    """Whether an unknown name looks like a typo of a valid one."""
    alike = [word for word in valid if abs(len(word) - len(name)) <= _TYPO_LENGTH]
    return bool(difflib.get_close_matches(name.lower(), alike, n=1, cutoff=_TYPO_SIMILARITY))
