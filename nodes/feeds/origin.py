"""Where a series came from, which its values alone do not tell."""

from collections.abc import Mapping
from typing import NamedTuple

from ..dispatch.model.coverage import Coverage
from ..dispatch.model.spans import Spans
from .spec import Feed


class Origin(NamedTuple):
    """That of a constant, a plain list or a daily profile is empty."""

    coverage: Coverage | None = None  # which intervals are known, if the series is dated and has an end
    history: Spans | None = None  # the whole of its dated table, past included, in MW or per MWh
    feed: Feed | None = None
    learned: bool = False  # its values only stand in until the site has a history of its own

    @property
    def is_renewed(self) -> bool:
        """Whether a node gives it new values while the site runs."""
        return self.learned or self.feed is not None

    def scaled(self, times: float) -> "Origin":
        """Of a table's series, after each value is multiplied."""
        return self._replace(history=self.history and self.history.scaled(times))


Origins = Mapping[str, Origin]  # by setting, such as `demand`, `generator/1/max` or `buy`
