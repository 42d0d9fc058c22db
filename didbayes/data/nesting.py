"""Choose one level of clustering from a list of columns."""

from dataclasses import replace

from didbayes.data.spec import Spec
from didbayes.data.table import Table
from didbayes.data.units import index_units, nests
from didbayes.data.values import read_ids
from didbayes.errors import DataError, examples


def settle_cluster(table: Table, spec: Spec) -> Spec:
    """Of two columns, one nested in the other, the coarser is the cluster.

    The finer one is the unit, if the call names no other.
    """
    if not isinstance(spec.cluster, list | tuple):
        return spec
    names = list(dict.fromkeys(spec.cluster))
    if len(names) == 1:
        return replace(spec, cluster=names[0])
    advice = (
        "Pass the one column at whose level treatment was assigned. Periods need no clustering, "
        "because differences remove their common shocks."
    )
    if len(names) != 2:
        raise DataError(f"cluster= takes one column name, or two that nest. {advice}")
    codes = {name: read_ids(table.column(name, "cluster"), [])[0] for name in names}
    for finer, coarser in (names, names[::-1]):
        if nests(codes[finer], codes[coarser]):
            needs_unit = spec.panel and spec.time is not None and spec.unit is None
            if needs_unit:
                time = table.column(spec.time, "time")
                needs_unit = index_units(table, time, table.column(finer)) is None
            return replace(spec, cluster=coarser, unit=finer if needs_unit else spec.unit)
    raise DataError(
        f"cluster= takes one column name, or two that nest, but neither of {examples(names)} lies "
        f"within the other, and two-way clustering is not supported. {advice}"
    )
