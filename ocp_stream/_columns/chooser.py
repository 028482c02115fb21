"""The one rule for columns: a flag, then the field's own name, then a usual name; else refuse.

It needs only a `Sample`, which is the names of an input's columns and its first rows.
"""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence

from ocp_stream._columns import (
    clock,
    doubts,
    flags,
    forecasts,
    lead_units,
    leads,
    row_doubts,
    usual,
    windows,
)
from ocp_stream._columns.choice import FIRST_TIME, LABEL, Choice, Cutoff, Lead
from ocp_stream._columns.doubts import Doubt
from ocp_stream._columns.few_series import FewSeries
from ocp_stream._columns.memory import Memory
from ocp_stream._columns.sample import Column, Sample
from ocp_stream._columns.sides import Sides
from ocp_stream.methods._spec import IntervalSpec
from ocp_stream.records._batch import Batch
from ocp_stream.records._fields import FIELDS, NAMEABLE, Layout, flag_of

_log = logging.getLogger("ocp_stream")
_USUAL_ALPHA = 0.05


class Chooser:
    """Chooses for all the inputs of a run, so that they agree with each other and with the state.

    `spec` says which of a model's quantiles are its bounds, and whether the run needs any.
    """

    def __init__(
        self,
        layout: Layout,
        alone: bool = True,
        memory: Memory | None = None,
        spec: IntervalSpec | None = None,
    ) -> None:
        self.layout, self.alone, self.memory = layout, alone, memory or Memory()
        self.alpha = spec.alphas[0] if spec else _USUAL_ALPHA
        self._needs_bounds = spec is not None and spec.model_bounds == "watch"
        self._durations = [*["--season"] * bool(spec and spec.step_seconds), *layout._durations]
        self.freq = layout._freq
        self._durations += ["--freq"] * bool(self.freq and self.freq.has_unit)
        #: Whether some input has outcomes and no forecasts.
        self.has_outcomes_apart = False
        #: The flags that no input has had a column for so far, as fields and names.
        self.unused = [(field, given) for field in NAMEABLE for given in layout.names(field)]
        self._unignored = list(layout.ignore_col)
        self._sides = Sides(layout, self.memory)
        self._said: set[str] = set()

    def choose(self, sample: Sample, settled: Mapping[str, Sequence[Column]] = {}) -> Choice:
        """`settled` has the columns of some fields already; with none, a field stays without."""
        choice = Choice(sample, self.alone)
        choice.found = {field: list(columns) for field, columns in settled.items() if columns}
        choice.settled = set(choice.found)
        used = flags.take_flagged(choice, self.layout)
        self.unused = [flag for flag in self.unused if flag not in used and flag[0] not in settled]
        self._unignored = [name for name in self._unignored if not sample.ignored[name]]
        if self.alone and self._unignored and sample.is_whole and not self.memory.is_kept:
            raise flags.no_such_column("ignore", self._unignored[0], [sample])
        if self.alone and self.unused and sample.is_whole:
            raise flags.no_such_column(*self.unused[0], [sample])
        # A message may yet come that has the flagged field.
        awaited = {field for field, _ in self.unused} if self.alone else set()
        self._find(choice, set(FIELDS) - set(choice.found) - set(settled) - awaited)
        self.heed(choice, flags.doubts_of_known(choice))
        few = FewSeries(choice)
        if choice.has_forecasts and "id" not in choice:
            self._read_origins(few)
        has_time = "ts" in choice or choice.adds_lead
        if self.layout.time_format and self.alone and sample.is_whole and not has_time:
            raise sample.error(sample.lacking("ts", why="--time-format is given"))
        self.heed(choice, self._doubts(few, bool(awaited)))
        return choice

    def reconcile(self, choices: Sequence[Choice], last: bool = True) -> None:
        """Finish the choices of inputs that were opened together, and log them.

        Unless they are the `last`, a flag that none of them has used may be meant for another.
        """
        if last and self.unused and all(choice.sample.is_whole for choice in choices):
            raise flags.no_such_column(*self.unused[0], [choice.sample for choice in choices])
        # With state, it may be meant for the inputs of other runs.
        for given in self._unignored if last and not self.memory.is_kept else ():
            if all(choice.sample.is_whole for choice in choices):
                raise flags.no_such_column("ignore", given, [choice.sample for choice in choices])
        flags.check_numbers_agree(choices)
        for choice in choices:
            self.memory.adopt_key(choice)
            if "y_pred" in choice:
                models = [f for f in choice.forecasts if f.horizon is None]
                several = max(len(models), len(self.layout.names("y_pred"))) > 1
                self.memory.name_forecasts(choice, several)
        for choice in choices:
            if "y" in choice and not choice.has_forecasts:
                self.memory.name_outcomes(choice)
                self.has_outcomes_apart = True
            name = choice.sample.name
            for note in choice.describe():
                self.say(logging.INFO, f"{name}: {note}")
            for warning in choice.warnings:
                self.say(logging.WARNING, f"{name}: {warning}")
        for field, given in self.unused if last else ():
            where = ", ".join(choice.sample.name for choice in choices)
            problem = f"its first records have no field {given!r} ({flag_of(field)})"
            self.say(logging.WARNING, f"{where}: {problem}")

    def check_rows(self, choice: Choice) -> None:
        """Refuse an input, or warn of it, if its rows do not fit its reconciled choice."""
        self.heed(choice, row_doubts.of_rows(choice))
        if choice.sample.is_live:  # Its fields may have been chosen from a single message.
            late = self._doubts(FewSeries(choice), bool(self.unused))
            self.heed(choice, (doubt._replace(stops=False) for doubt in late))

    def heed(self, choice: Choice, found: Iterable[Doubt]) -> None:
        for doubt in found:
            if doubt.stops:
                raise choice.sample.error(doubt.text)
            self.say(logging.WARNING, f"{choice.sample.name}: {doubt.text}")

    def check_times(self, choice: Choice, first: Batch) -> bool:
        """Refuse an input whose times would be misread. False if these records have none."""
        has_times = clock.check_times(choice, first, self._durations, self.memory)
        if has_times and not choice.sample.is_live:
            self.compare_sides(choice, first)
        return has_times

    def compare_sides(self, choice: Choice, first: Batch) -> None:
        """Refuse an input that would not rightly meet the others, of this run or earlier."""
        self.heed(choice, self._sides.add(choice, first))

    def say(self, level: int, line: str) -> None:
        """Once, although a topic's fields are chosen again when new ones appear."""
        if line not in self._said:
            self._said.add(line)
            _log.log(level, "%s", line)

    def _doubts(self, few: FewSeries, awaits_fields: bool) -> Iterator[Doubt]:
        yield from windows.unused_windows(few)
        yield from doubts.of_columns(few.choice, self.memory.is_kept, awaits_fields)
        yield from lead_units.doubts(few)

    def _read_origins(self, few: FewSeries) -> None:
        """Find what the cutoff and the horizon hold, as later inputs may be too short to show."""
        choice, stored = few.choice, self.memory.origins
        if "cutoff" in choice and "ts" in choice:
            name = f"cutoff {choice['cutoff'].name}"
            choice.cutoff = windows.read_cutoff(few, stored.get(name) and Cutoff(*stored[name]))
            stored[name] = choice.cutoff and list(choice.cutoff)
            if choice.cutoff and choice.cutoff.kind in (FIRST_TIME, LABEL):
                choice.notes.append(
                    f"{choice['cutoff']} marks windows, each with its cutoff a step before it"
                )
        elif "cutoff" in choice and "horizon" in choice:
            choice.adds_lead = "cutoff" in choice.flagged or not choice.sample.is_live
        if "horizon" in choice:
            name = f"horizon {choice['horizon'].name}"
            choice.lead = lead_units.read_lead(few, stored.get(name) and Lead(*stored[name]))
            stored[name] = choice.lead and list(choice.lead)

    def _find(self, choice: Choice, wanted: set[str]) -> None:
        """Take a column for each wanted field by its name. Later ones lean on earlier ones."""
        horizons = forecasts.choose_horizons(choice) if "y_pred" in wanted else {}
        leads.take_clear_leads(choice, wanted)
        usual.choose_usual(choice, wanted)
        leads.take_vague_leads(choice, wanted - {"horizon"} if horizons else wanted)
        by_model = "y_pred" in wanted and not {"y_pred", "residual"} & set(choice.found)
        if by_model:
            forecasts.choose_models(choice, self.memory.models)
        if "y_pred" in choice and choice.sample.is_our_output(choice["y_pred"]):
            _read_as_our_output(choice)
        if self.layout._forecasts and "y" in wanted:
            usual.choose_only_number(choice)
        forecasts.check_bounds(choice)
        bounded = self.memory.bounded
        for column in choice.found.get("y_pred", ()) if by_model or horizons else ():
            bounded += [column.name] * (column.name not in bounded)
        forecasts.list_forecasts(choice, horizons, self.alpha, bounded, self._needs_bounds)


def _read_as_our_output(choice: Choice) -> None:
    for bound in {"lower", "upper"} - choice.flagged:
        choice.found.pop(bound, None)
    choice.is_our_output, choice.alpha = True, choice.sample.beside(choice["y_pred"]).get("alpha")
    choice.notes.append(
        "these are intervals from ocp-stream, so only one level is read, and its bounds only with "
        "--lower-col and --upper-col"
    )
