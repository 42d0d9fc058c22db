"""The kinds of record in a saved result, with their fields. This is format 1, and is kept for good.

The names here are those in the file. If a class or an attribute is renamed, only its entry's class
or `attributes` changes. A new field needs a value in `defaults`, for the files that lack it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from typing import Any

import numpy as np

from didbayes.cells.basis import Basis
from didbayes.cells.trends.links import IdentityLink, LoggedOutcome, LogLink
from didbayes.data.account import Loss
from didbayes.data.identities import Identities, Ids
from didbayes.data.treatment_paths import TreatmentMap
from didbayes.data.variation import Variation
from didbayes.deferred import Deferred
from didbayes.errors import DataError
from didbayes.estimators.classic.twfe import TwoWayEvents
from didbayes.estimators.shared.records import ColumnFlags, Overlap
from didbayes.joint.aggregate import Averages
from didbayes.joint.cells import Cells
from didbayes.joint.distribution import Joint
from didbayes.joint.estimates import ByCluster, Placed, VariancePart
from didbayes.joint.factors import DeferredDraws, Factor, FactorDistribution
from didbayes.joint.influence import Chain, Influence, Kind, Normals
from didbayes.joint.jackknife import JackknifeDistribution
from didbayes.joint.means import DeferredErrors, MeanErrors
from didbayes.joint.nonlinear import MappedDistribution, NonlinearDistribution
from didbayes.joint.ratios import LinkedLevel, LinkedShare, Quotient
from didbayes.joint.scale import Scale
from didbayes.questions.event_path import EventPath
from didbayes.questions.splitting import Splitter, Treated
from didbayes.results.about import About
from didbayes.results.aggregates import Aggregate
from didbayes.results.counterfactuals import CohortPast, Counterfactuals
from didbayes.results.cumulative import CumulativeEffects
from didbayes.results.diagnostics import BlockOverlap, Diagnostics
from didbayes.results.effects import Effects
from didbayes.results.fit import Fit
from didbayes.results.pooled import PooledEffects
from didbayes.results.relaxed import RelaxedEventStudy
from didbayes.results.robustness.decomposition import Decomposition
from didbayes.results.robustness.leave_out import LeaveOneOut
from didbayes.results.robustness.randomization import RandomizationTest
from didbayes.results.robustness.table import Robustness
from didbayes.results.sensitivity import BoundedEffect, Sensitivity
from didbayes.results.source import LoadedSource, Source
from didbayes.results.text.grid import Grid
from didbayes.results.varying import Varying
from didbayes.results.with_prior import EffectsWithPrior
from didbayes.variance.components import Components
from didbayes.variance.moments import Moments
from didbayes.variance.rows import Rows
from didbayes.variance.working import WorkingCovariance, WorkingModel


@dataclass(frozen=True)
class Schema:
    """One kind of record. `names` are those of its fields, with spaces between them.

    A field is the attribute of its name, with or without a leading underscore, unless `attributes`
    names another. `getters` read the fields that are no attribute, and `build` then makes the
    object.
    """

    kind: str
    cls: type
    names: str
    attributes: Mapping[str, str] = field(default_factory=dict)
    getters: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict)
    build: Callable[..., Any] | None = None
    defaults: Mapping[str, Any] = field(default_factory=dict)

    def attribute(self, name: str) -> str:
        declared = [one.name for one in fields(self.cls)] if is_dataclass(self.cls) else []
        return self.attributes.get(name, f"_{name}" if f"_{name}" in declared else name)

    def read(self, value: Any) -> dict[str, Any]:
        return {
            name: self.getters[name](value)
            if name in self.getters
            else getattr(value, self.attribute(name))
            for name in self.names.split()
        }

    def make(self, found: dict[str, Any]) -> Any:
        found = {**self.defaults, **found}
        if found.keys() != set(self.names.split()):
            raise ValueError(f"A record of the kind {self.kind!r} has other fields.")
        if self.build is not None:
            return self.build(**found)
        return self.cls(**{self.attribute(name): value for name, value in found.items()})


def stand_in(value: Any) -> Any:
    """What is saved in place of a value: itself, unless it holds the rows."""
    if isinstance(value, Variation) and len(value.values):
        return replace(value, values=np.zeros(0))
    if not isinstance(value, Source):
        return value
    events: TwoWayEvents | str = ""
    features = value.parsed.spec.features
    if "twfe" in features and "one_row" not in features:
        try:
            events = value.twfe_events
        except DataError as error:
            events = str(error)
    means = value.raw_means
    return LoadedSource(means[:0] if "one_row" in features else means, events)


def _cells_behind(fit: Fit) -> Cells | None:
    """Those of which its effects are a plain selection, so that their draws are saved once."""
    if fit._about.relative or "conditioned" in fit._about.features:
        return None
    return fit._cells if fit._counterfactuals is None else fit._counterfactuals.cells


def _make_fit(selected_from: Cells | None, **found: Any) -> Fit:
    if selected_from is not None:
        found["joint"], found["scale"] = selected_from.shown()
    return Fit(**{f"_{name}": value for name, value in found.items()})


def _make_normals(kind: str, name: Any, owners: tuple[int, ...], width: int) -> Normals:
    return Normals(Kind[kind.upper()], name, owners, width)


def _factors(kind: str, cls: type[FactorDistribution], more: str = "") -> Schema:
    def build(deviations: np.ndarray, **found: Any) -> FactorDistribution:
        return cls(size=len(deviations), stored=deviations, **found)

    names = f"estimates factors seed dof closed_form influence deviations {more}"
    getters = {"deviations": lambda joint: joint.first_deviations(joint.size)}
    return Schema(kind, cls, names, getters=getters, build=build)


_DISTRIBUTIONS = [
    Schema("draws", Joint, "estimates draws root influence"),
    _factors("factor distribution", FactorDistribution),
    _factors("jackknife", JackknifeDistribution, "clusters shares column_shares"),
    Schema("factor", Factor, "columns loadings"),
    Schema(
        "some terms",
        DeferredDraws,
        "source columns",
        {"source": "_source", "columns": "_columns"},
        build=DeferredDraws,
    ),
    Schema(
        "combined errors",
        DeferredErrors,
        "source weights partner",
        {"source": "_source", "weights": "_weights", "partner": "_partner"},
        build=DeferredErrors,
    ),
    Schema("nonlinear draws", NonlinearDistribution, "tangent draws"),
    Schema(
        "function of terms",
        MappedDistribution,
        "base function errors",
        {"function": "_function", "errors": "_errors"},
        build=MappedDistribution,
    ),
    Schema("quotient", Quotient, "effects totals signs"),
    Schema("linked share", LinkedShare, "effects observed signs link"),
    Schema("linked level", LinkedLevel, "effects observed signs link"),
    Schema("identity link", IdentityLink, ""),
    Schema("logged outcome", LoggedOutcome, ""),
    Schema("log link", LogLink, ""),
    Schema("scale", Scale, "observed signs link errors"),
    Schema("value", Deferred, "value", build=Deferred.known),
    Schema("influence", Influence, "chains dof exact"),
    Schema("chain", Chain, "terms columns steps"),
    Schema(
        "normals",
        Normals,
        "kind name owners width",
        getters={"kind": lambda normals: normals.kind.name.lower()},
        build=_make_normals,
    ),
    Schema("placed term", Placed, "columns term"),
    Schema("by cluster", ByCluster, "clusters values"),
]

_OF_A_FIT = [
    Schema(
        "cells",
        Cells,
        "cohorts times bases signs cohort_index size_index pools noise_kinds doses targets "
        "observed link clusters periods elapsed anticipation skipped joint means target "
        "comparisons borrows_noise",
    ),
    Schema("errors of means", MeanErrors, "errors count kept"),
    Schema("variance part", VariancePart, "variance dof"),
    Schema("averages", Averages, "kind keys joint has_overall members skipped scale"),
    Schema("event path", EventPath, "cells members clusters"),
    Schema(
        "about",
        About,
        "bayesian method inference inference_label formula outcome columns terms time_name labels "
        "references step counted settings units clusters treated_units mean_before pretrend_pvalue "
        "rows_in units_in losses blank_cohorts facts notes warnings seed identities progress "
        "features",
    ),
    Schema("loss", Loss, "reason rows units"),
    Schema("identities", Identities, "unit_ids cluster_ids unit_codes cluster_codes clusters"),
    Schema("ids", Ids, "column labels"),
    Schema("diagnostics", Diagnostics, "table by_cohort columns blocks absorbed"),
    Schema("block overlap", BlockOverlap, "cells overlaps"),
    Schema(
        "overlap",
        Overlap,
        "name target_mean comparison_mean weighted_mean slopes pooled_sd score_shares arm_sizes "
        "flags",
    ),
    Schema("column flags", ColumnFlags, "constant unsupported beyond_range outlying"),
    Schema("treatment map", TreatmentMap, "units times values labels noun name"),
    Schema(
        "counterfactuals", Counterfactuals, "cells pasts weights unit_codes unit_labels unit_name"
    ),
    Schema("past", CohortPast, "means gaps"),
    Schema("source", LoadedSource, "raw_means events"),
    Schema("twfe events", TwoWayEvents, "cells omitted always_treated"),
]

_OF_SUBGROUPS = [
    Schema("splitter", Splitter, "basis blocks by_cluster cells seed"),
    Schema("basis", Basis, "variation knots levels"),
    Schema("variation", Variation, "name is_dose values labels is_id"),
    Schema("treated", Treated, "values weights clusters"),
    Schema(
        "moments",
        Moments,
        "cells units values clusters shares means imbalance unit_effects rows model outcomes "
        "stretch",
    ),
    Schema(
        "residuals",
        Rows,
        "coefficients residuals basis smoother weights units clusters groups treated past halves "
        "starts",
    ),
    Schema("working model", WorkingModel, "covariance scale dof independent skewness components"),
    Schema(
        "working covariance", WorkingCovariance, "row_variance group_shock cluster_shock by_past"
    ),
    Schema("components", Components, "rho typical shocks"),
]

_EFFECTS = "joint index about caption notes scale"
_RESULTS = [
    Schema("effects", Effects, _EFFECTS),
    Schema(
        "fit",
        Fit,
        f"{_EFFECTS} diagnostics treatment source cells counterfactuals splitter in_levels "
        "selected_from",
        getters={
            "selected_from": _cells_behind,
            "joint": lambda fit: None if _cells_behind(fit) else fit._joint,
            "scale": lambda fit: None if _cells_behind(fit) else fit._scale,
        },
        build=_make_fit,
    ),
    Schema("aggregate", Aggregate, f"{_EFFECTS} kind keys references overall path averages window"),
    Schema("cumulative", CumulativeEffects, f"{_EFFECTS} keys"),
    Schema("relaxed", RelaxedEventStudy, f"{_EFFECTS} overall usual usual_overall keys violation"),
    Schema("varying", Varying, f"{_EFFECTS} splitter whole treated slope line direction"),
    Schema("pooled", PooledEffects, f"{_EFFECTS} unpooled spread"),
    Schema("with prior", EffectsWithPrior, f"{_EFFECTS} term prior without disagreement pvalue"),
    Schema("sensitivity", Sensitivity, "breakdown table usual effect about notes"),
    Schema("bounded effect", BoundedEffect, "restriction name target alpha"),
    Schema("leave one out", LeaveOneOut, "table whole noun alpha about"),
    Schema("randomization test", RandomizationTest, "statistic pvalue table paths dealing about"),
    Schema("decomposition", Decomposition, "table about"),
    Schema("robustness", Robustness, "title grids notes table omitted alpha about"),
    Schema("grid", Grid, "sections header caption figures_at spans titles label"),
]

SCHEMAS = [*_DISTRIBUTIONS, *_OF_A_FIT, *_OF_SUBGROUPS, *_RESULTS]
BY_CLASS = {schema.cls: schema for schema in SCHEMAS}
BY_KIND = {schema.kind: schema for schema in SCHEMAS}
