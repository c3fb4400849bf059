"""Whether a model that its plugin has promoted may take over a closed loop unasked.

A plugin compares a new model only with one of the same settings. This check also holds across a
change of settings, where a renamed or lost input does its harm.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

# Scores of two trainings on one plant differ by some tenths from chance alone.
_MUCH_WORSE = 1.5


class Merits(NamedTuple):
    scores: Mapping[str, Any]
    dropped: Collection[str] | None
    """The inputs that it lacks. None if that is not known."""


def objection(new: Merits, before: Merits | None) -> str:
    """Why a person must choose the new model, or nothing if it may take over."""
    if before is None:
        return ""
    if before.dropped is not None and (lost := set(new.dropped or ()) - set(before.dropped)):
        return f"it has to do without {', '.join(sorted(lost))}"
    scores, earlier = (
        {name.lower(): score for name, score in it.scores.items() if isinstance(score, float | int)}
        for it in (new, before)
    )
    if "rmse_in_use" in scores:
        earlier["rmse"] = scores.pop("rmse_in_use")
    for name, score in scores.items():
        is_error = name.partition("_")[0] == "rmse"
        if is_error and name in earlier and score > _MUCH_WORSE * earlier[name] > 0:
            return f"its {name} is {score:.4g}, against {earlier[name]:.4g} of the model before it"
    return ""
