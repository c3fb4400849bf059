"""Telling when an identified model is used far from its plant test."""

from collections.abc import Sequence

from .plant_model import PlantModel

_FAR = 3.0
"""In standard deviations from the test's mean. Evenly spread steps reach 1.7."""
_SCANS_TO_WARN = 20  # a brief push of an mv to its limit is no cause
_SCANS_TO_CLEAR = 100


class Coverage:
    """Says once that the plant has left the tested range, and once that it is back."""

    def __init__(self, model: PlantModel, names: Sequence[str]) -> None:
        """`names` are of the cvs, then the inputs, then the cvs' setpoints."""
        self._names, self._ranges = names, list[tuple[float, float]]()
        for equation, points in zip(model.equations, model.points, strict=True):
            # A nonlinear plant's test can reach much further to one side.
            ends = min(points[0, 0], -_FAR), max(points[-1, 0], _FAR)
            low, high = (float(equation.origin[0] + equation.scale[0] * end) for end in ends)
            self._ranges.append((low, high))
        first, cvs = model.equations[0], list(self._ranges)
        for column, (mean, deviation) in enumerate(zip(first.origin, first.scale, strict=True)):
            if column:
                self._ranges.append((mean - _FAR * deviation, mean + _FAR * deviation))
        self._ranges += cvs
        self.outside = False
        self._scans = 0

    def watch(self, values: Sequence[float]) -> str:
        """Take a scan's values, in the order of the names. Says what changed, if anything did."""
        far = [
            f"{name} is {value:g}, beyond {low:.4g} to {high:.4g}"
            for name, value, (low, high) in zip(self._names, values, self._ranges, strict=True)
            if not low <= value <= high
        ]
        self._scans = self._scans + 1 if bool(far) != self.outside else 0
        if self._scans < (_SCANS_TO_CLEAR if self.outside else _SCANS_TO_WARN):
            return ""
        self.outside, self._scans = bool(far), 0
        if not far:
            return "the plant is back in the range of its test"
        return (
            f"the plant is far outside its test ({'; '.join(far)}): the model is a guess here, and "
            "the mvs may swing. Test this range and train again, or narrow the limits"
        )
