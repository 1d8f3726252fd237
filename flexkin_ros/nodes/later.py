"""Helpers for futures whose results come later, on the node's own thread."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future as Later
from typing import Any

__all__ = ["Later", "attempt", "then"]


def attempt(function: Callable[..., Any], *arguments: Any) -> Later[Any]:
    """What a function returns, now or later, or the error that it raises."""
    outcome: Later[Any] = Later()
    try:
        result = function(*arguments)
    except Exception as error:
        outcome.set_exception(error)
        return outcome
    if isinstance(result, Later):
        return result
    outcome.set_result(result)
    return outcome


def then(first: Later[Any], function: Callable[[Later[Any]], Any]) -> Later[Any]:
    """What a function returns or raises when it is given `first`, once that is done."""
    outcome: Later[Any] = Later()

    def on_done(done: Later[Any]) -> None:
        try:
            outcome.set_result(function(done))
        except Exception as error:
            outcome.set_exception(error)

    first.add_done_callback(on_done)
    return outcome
