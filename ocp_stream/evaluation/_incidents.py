"""Alarms, paired from their raising to their clearing."""

import dataclasses
from collections.abc import Sequence

from ocp_stream.evaluation._outputs import Alarm


@dataclasses.dataclass
class Incident:
    series: int | None  # None for the fleet.
    raised: Alarm
    cleared: Alarm | None = None

    @property
    def rank(self) -> tuple[float, bool, int, str]:
        return self.raised.severity, self.cleared is None, self.raised.seq, self.raised.key


def incidents_of(series: int | None, alarms: Sequence[Alarm]) -> list[Incident]:
    """From the alarms of one series or of the fleet, in order.

    The horizons of a series may share an incident, so it can be cleared at another than raised it.
    """
    incidents: list[Incident] = []
    waiting: list[Incident] = []
    for alarm in alarms:
        if alarm.state == "raised":
            incidents.append(Incident(series, alarm))
            waiting.append(incidents[-1])
            continue
        of_kind = [one for one in waiting if one.raised.kind == alarm.kind]
        for one in [one for one in of_kind if one.raised.horizon == alarm.horizon] or of_kind:
            one.cleared = alarm
        waiting = [one for one in waiting if one.cleared is None]
    return incidents
