"""A sidecut plugin that is found through its entry point."""

from sidecut.agent.sdk import Estimator, Outputs, Scan, Settings, Tag


class HeatDutySettings(Settings):
    flow: Tag
    """The mass flow, t/h."""
    inlet: float | Tag
    """The temperature before the heater, °C."""
    outlet: Tag
    """The temperature after it, °C."""
    heat_capacity: float = 2.6
    """kJ/(kg·K)."""


class HeatDuty(Estimator[HeatDutySettings]):
    """The sensible heat that a stream takes up."""

    def outputs(self) -> dict[str, str]:
        return {"value": "MW"}

    def step(self, scan: Scan) -> Outputs:
        settings = self.settings
        rise = scan[settings.outlet] - scan[settings.inlet]
        return {"value": scan[settings.flow] * settings.heat_capacity * rise / 3600}
