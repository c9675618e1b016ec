"""A parameter's range as the few choices that a policy picks among."""

import math
from dataclasses import dataclass
from typing import Any

from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution

MOST_BINS = 8


@dataclass(frozen=True)
class Bins:
    """A parameter's bins: one per listed value, or equal parts of a range on its own scale."""

    source: BaseDistribution

    @property
    def ordered(self) -> bool:
        return not isinstance(self.source, CategoricalDistribution)

    @property
    def count(self) -> int:
        if isinstance(self.source, CategoricalDistribution):
            return len(self.source.choices)
        low, high = self._edges
        return min(MOST_BINS, round(high - low)) if isinstance(self.source, IntDistribution) else MOST_BINS

    def draw(self, number: int, within: float = 0.5) -> Any:
        """Return the point that lies the fraction `within` into a bin."""
        if isinstance(self.source, CategoricalDistribution):
            return self.source.choices[number]
        assert isinstance(self.source, FloatDistribution | IntDistribution)
        low, high = self._edges
        point = low + (number + within) / self.count * (high - low)
        point = math.exp(point) if self.source.log else point
        point = round(point) if isinstance(self.source, IntDistribution) else point
        return min(max(point, self.source.low), self.source.high)

    def quantile(self, share: float) -> Any:
        """Return the point below which this share of the range lies."""
        number, within = divmod(share * self.count, 1)
        return self.draw(int(number), within)

    def number_of(self, drawn: Any) -> int:
        if isinstance(self.source, CategoricalDistribution):
            return self.source.choices.index(drawn)
        assert isinstance(self.source, FloatDistribution | IntDistribution)
        low, high = self._edges
        point = math.log(drawn) if self.source.log else drawn
        return min(self.count - 1, max(0, int((point - low) / (high - low) * self.count)))

    @property
    def _edges(self) -> tuple[float, float]:
        assert isinstance(self.source, FloatDistribution | IntDistribution)
        low, high = self.source.low, self.source.high
        if isinstance(self.source, IntDistribution):
            return low - 0.5, high + 0.5
        return (math.log(low), math.log(high)) if self.source.log else (low, high)
