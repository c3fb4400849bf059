from sidecut.agent.sdk import Estimator, Outputs, Scan, Settings, Tag


class RatioSettings(Settings):
    top: Tag
    bottom: Tag


class Ratio(Estimator[RatioSettings]):
    """The ratio of two flows."""

    def step(self, scan: Scan) -> Outputs:
        return {"value": scan[self.settings.top] / scan[self.settings.bottom]}
