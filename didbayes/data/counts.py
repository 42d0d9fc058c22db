"""What proportional trends require of the outcome and the exposure."""

import numpy as np

from didbayes.arrays import Floats
from didbayes.data.account import Account
from didbayes.data.spec import Spec
from didbayes.data.table import Table
from didbayes.data.values import read_numbers
from didbayes.errors import DataError, count, examples


def read_exposure(
    table: Table, spec: Spec, outcome: Floats, name: str, account: Account, notices: list[str]
) -> Floats | None:
    """Each row's exposure, if there is one. Rows that lack it are dropped."""
    if "proportional" in spec.features and len(negative := outcome[account.kept & (outcome < 0)]):
        raise DataError(
            f"trends='proportional' needs an outcome that is never negative, but {name!r} is in "
            f"{count(len(negative), 'row')} ({examples(negative)}). Give it in levels, and not as "
            "a logarithm or a change."
        )
    if spec.exposure is None:
        return None
    exposure = read_numbers(table.column(spec.exposure, "exposure"), notices)
    if len(empty := exposure[account.kept & (exposure <= 0)]):
        raise DataError(
            f"The exposure {spec.exposure!r} is not positive in {count(len(empty), 'row')} "
            f"({examples(empty)}). Give it in levels, or set those to missing."
        )
    account.drop(~np.isfinite(exposure), f"missing or infinite {spec.exposure!r}")
    if not account.kept.any():
        raise DataError(f"No row is left.{account.blame(~account.kept)}")
    return exposure
