"""What the plan asks of the timing of a treatment."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from didbayes.arrays import Flags, Floats, Ints
from didbayes.cells.exclusions import Screen
from didbayes.cells.membership import Membership

# From the units' weights and clusters, the weights that they have in the estimand.
MassRule = Callable[[Floats, Ints], Floats]


class Stratum(NamedTuple):
    """The units first treated in period `cohort`, whose base is the period with index `reference`.

    Where treatment rises and falls, it is those of them with one `sign` and `history` of treatment.
    """

    cohort: float
    reference: int
    sign: int = 1
    history: tuple[float, ...] = ()


class Target(NamedTuple):
    """The treated `units` of some estimated cells, which are in these `times` of one stratum."""

    stratum: Stratum
    times: Ints
    has_effect: bool
    units: Ints


class Size(NamedTuple):
    """The cluster and the weight of each unit that counts towards a share in an average."""

    clusters: Ints
    masses: Floats


class Shares(NamedTuple):
    """How averages weigh the cells: some `sizes`, and for each target the number of its size."""

    sizes: list[Size]
    numbers: list[int]


class Timing(ABC):
    """Owns the strata of treated units, the controls of each, and their shares in averages."""

    strata: list[Stratum]
    unused_reason = "only in cells that were skipped"
    """Why a unit that lacks no data may still be in no cell."""

    @abstractmethod
    def times(self, stratum: Stratum) -> list[int]:
        """The periods in which the stratum may have a cell."""

    @abstractmethod
    def count_cells(self) -> int:
        """The most cells that there can be, found without listing them."""

    @abstractmethod
    def memberships(
        self, stratum: Stratum, times: Ints, base: int, with_past: Flags | None, screen: Screen
    ) -> Iterator[Membership]:
        """The groups of the stratum's cells with this base; their `cells` are positions in `times`.

        If the cells need a past, `with_past` marks the units that have it.
        """

    @abstractmethod
    def clean_steps(self, reference: int) -> Flags:
        """Units × steps up to a period (or one column for all) that no treatment can affect."""

    @abstractmethod
    def noise_kinds(self, stratum: Stratum) -> Ints:
        """For each period, a number that cells share if effects that vary add as much noise."""

    @abstractmethod
    def shares(self, targets: list[Target], used: Flags, mass_rule: MassRule) -> Shares:
        """The weights of the estimated cells in an average; `used` marks the units in any cell."""

    def counted_outside_window(self) -> Flags | None:
        """The units that count towards a share, as in the whole fit, beyond any `event_window`."""
        return None

    def doses(self, target: Target) -> list[Floats]:
        """Units × cells, twice: the extra treatment in the cell's period, and its sum so far.

        The list is empty where the treatment has no amounts.
        """
        return []

    def stratum_labels(self) -> dict[str, list[Any]]:
        """Columns, beside the cohort, by which a table tells the strata apart."""
        return {}
