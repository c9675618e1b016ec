"""Weigh the evidence on a few columns or channels: which are load, and do they add up to one meter?"""

from collections.abc import Collection
from dataclasses import dataclass, field

import pandas as pd

from metercast.datamodules.readers.conventions import Side
from metercast.datamodules.readers.parsing import headers, vocabulary
from metercast.datamodules.readers.sniffing.load import evidence, names

FEW_PARTS = 4
"""More parts than these are meters, unless the header says that they belong to one."""


@dataclass
class LoadChoice:
    values: pd.DataFrame
    """A column for each part, with the local clock as the index. Running totals are given as their rises."""
    headings: dict[str, str]
    totals: list[str]
    """The parts that are running totals."""
    others: list[str]
    """The table's quantities that are no load by their names."""
    meters: int
    """How many meters a column of the table names."""
    is_foreign: bool
    """Whether the header is in a language that the vocabulary lacks, so that names prove nothing."""

    reasons: evidence.Reasons = field(default_factory=dict)
    """Why each part that is left out is no load."""
    empty: list[str] = field(default_factory=list)
    registers: list[str] = field(default_factory=list)
    is_sum: bool = False
    side: Side | None = None
    open_question: str | None = None
    """What the user has to be asked about the kept parts, if the evidence does not decide."""

    @property
    def kept(self) -> list[str]:
        return [name for name in self.values if name not in self.reasons]

    @property
    def _is_daily(self) -> bool:
        return bool(self.values.index.equals(self.values.index.normalize()))

    def run(self, sure: Collection[str]) -> None:
        """Leave out what is no load, then decide whether the rest add up. The `sure` parts are meters."""
        lifeless = evidence.find_empty(self.values) | evidence.find_settings(self.values)
        is_small = self.values.shape[1] - len(lifeless) <= FEW_PARTS
        is_one_meter = self._describes_one_meter(is_small)
        if is_small or is_one_meter:
            self._leave_out_registers_beside_usage()
            self._leave_out(evidence.find_coarser(self._rest()))
            self._leave_out_generation(is_one_meter)
        if is_one_meter:
            self._leave_out_what_measures_nothing()
            self._leave_out({name: "is an extreme" for name in self.kept if names.is_extreme(name)})
            self._keep(names.energy_first(self._named()), "is power beside energy")
            # Two meters may well be equal, so a copy counts only beside a column that names the meter.
            self._leave_out(evidence.find_contained(self._rest(), with_copies=self.meters > 0))
        elif is_small:
            # A constant "Subscribed power" is no meter even in a fleet, but a constant "Hall" may be one.
            self._leave_out(
                {
                    name: why
                    for name, why in lifeless.items()
                    if why == "is constant" and headers.mentions(name, vocabulary.POWER)
                }
            )
        self.registers = self._find_registers() if is_small or is_one_meter else []
        if self.registers != self.kept:
            named = names.preferred(self._named(), self.others, self.meters > 0)
            if not self.registers or any(names.is_consumption(self.headings[name]) for name in named):
                self._keep(named, "is not named as the load")
        if sure:
            self.reasons = {name: reason for name, reason in self.reasons.items() if name not in sure}
            self.empty = [name for name in self.empty if name not in sure]
        elif len(self.kept) > 1:
            self.is_sum = self.registers == self.kept
            self.open_question = None if self.is_sum else self._find_open_question(is_small)

    def _rest(self) -> pd.DataFrame:
        return self.values[self.kept]

    def _named(self) -> dict[str, str]:
        return {name: self.headings[name] for name in self.kept}

    def _leave_out(self, reasons: evidence.Reasons) -> None:
        """Leave parts out, but never all, nor the last that is named as consumption."""
        consumed = {name for name in self.kept if names.is_consumption(self.headings[name])}
        if consumed <= reasons.keys():
            reasons = {name: reason for name, reason in reasons.items() if name not in consumed}
        if not set(self.kept) <= reasons.keys():
            self.reasons |= reasons

    def _keep(self, kept: list[str], reason: str) -> None:
        self.reasons |= {name: reason for name in self.kept if name not in kept}

    def _describes_one_meter(self, is_small: bool) -> bool:
        """Tell whether the parts are what one meter measures, rather than a meter each."""
        if any(map(headers.is_generic, self.headings.values())) or (self.meters and is_small):
            return True
        if all(names.IMPORT_CODE.fullmatch(name) for name in self.headings):
            return bool(self.meters) or "." in next(iter(self.headings))
        headings = self.headings.values()
        signs = (
            any(names.PHASE.search(name) or names.TARIFF_CODE.search(name) for name in headings),
            sum(map(names.is_register, headings)) > 1,
            any(headers.mentions(name, vocabulary.GENERATION) for name in self.others),
            self._has_foreign_names(),
        )
        return is_small and (any(signs) or bool(evidence.find_registers(self.values)))

    def _has_foreign_names(self) -> bool:
        """Tell whether the names may be words for quantities. A name with a number is a meter's."""
        words = [headers.words(name) for name in self.kept]
        return self.is_foreign and not all(any(char.isdigit() for char in "".join(name)) for name in words)

    def _leave_out_generation(self, is_one_meter: bool) -> None:
        """Leave out what follows the sun beside one meter. Among several, or as a site, it is a meter."""
        sunlit = evidence.find_sunlit(self._rest())
        if is_one_meter or (len(self.kept) - len(sunlit) == 1 and not any(map(headers.names_a_site, sunlit))):
            self._leave_out(sunlit)

    def _leave_out_registers_beside_usage(self) -> None:
        for register in self.totals:
            for usage in (name for name in self.kept if name not in self.totals and register in self.kept):
                is_same, side = evidence.compare_with_usage(self.values[register], self.values[usage])
                if is_same:
                    side = None if self._is_daily else side  # A date names the day of its usage.
                    self.side = self.side or side
                    # A usage of nothing may be an empty cell, where the register has the full story.
                    is_fuller = side == "end" and self.values[register].count() > self.values[usage].count()
                    is_fuller &= abs(self.values[register].sum() / self.values[usage].sum() - 1) < 0.02
                    if is_fuller:
                        self.reasons[usage] = f"is the rise of {register}"
                        self.headings[register] = self.headings[usage]
                    else:
                        self.reasons[register] = f"is the running total of {usage}"

    def _leave_out_what_measures_nothing(self) -> None:
        rest = self._rest()
        # A tariff's register stays in the sum while it stands still.
        idle = [
            name
            for name in rest
            if names.is_register(self.headings[name])
            and rest[name].nunique() == 1
            and (self.totals or not rest[name].any())
        ]
        if len(idle) < sum(map(names.is_register, self._named().values())):
            self.values[idle] = 0.0
            rest = rest.drop(columns=idle)
        self._leave_out(empty := evidence.find_empty(rest))
        self._leave_out(settings := evidence.find_settings(rest))
        # A constant beside running totals may be a register that has not counted yet.
        self.empty = [
            name
            for name in self.reasons
            if name in empty or (self.totals and settings.get(name) == "is constant")
        ]

    def _find_registers(self) -> list[str]:
        """Return the parts that add up to one meter: by their codes, as phases, or as they take turns."""
        rest, headings = self._rest(), self._named()
        if all(names.IMPORT_CODE.fullmatch(name) for name in rest) and (self.meters or "." in self.kept[0]):
            return self.kept
        if len(headings) <= 3 and all(
            names.PHASE.search(name) and headers.is_load(name) for name in headings.values()
        ):
            return self.kept
        counting = rest.loc[:, rest.fillna(0).any()]
        if all(map(names.is_register, headings.values())) and (
            self._is_daily or counting.shape[1] < 2 or evidence.take_turns(counting, by_the_clock=False)
        ):
            return self.kept
        return [] if self._is_daily else evidence.find_registers(rest)

    def _find_open_question(self, is_small: bool) -> str | None:
        headings = self._named().values()
        if self.registers and not set(self.registers) - set(self.kept):
            return "may be meters, but some take turns as the registers of one meter do"
        if evidence.follow_each_other(self._rest()):
            return "follow each other, as when a meter is replaced"
        are_alike = all(
            names.is_register(name) or names.PHASE.search(name) or headers.is_generic(name)
            for name in headings
        )
        is_named = self.meters == 1 or (self.meters > 1 and any(map(headers.is_load, headings)))
        is_open = (is_small and (is_named or self._has_foreign_names())) or (
            are_alike and len(headings) <= FEW_PARTS
        )
        return "may be separate meters, parts of one meter, or other quantities" if is_open else None
