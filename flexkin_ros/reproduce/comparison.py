"""One row of the table that sets a paper's figure beside ours."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Comparison:
    """`paper` and `ours` carry their units. `reason` says why they differ, where they do."""

    experiment: str
    paper: str
    ours: str
    reason: str = ""
