"""Turn the cells' diagnostics into warnings: one per cause, for the whole fit."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from didbayes.arrays import ratio
from didbayes.data.periods.clock import period_name
from didbayes.errors import count, listing
from didbayes.joint.distribution import Joint
from didbayes.joint.inference import Inference
from didbayes.results.diagnostics import Diagnostics
from didbayes.support.checks import is_supported
from didbayes.support.features import FeatureSet

_FEW_CLUSTERS = 10
_FEW_TREATED_WHEN_ROBUST = 5
_FEW_EFFECTIVE_CONTROLS = 10
_WIDE_GAP = 0.25
_NOTABLE_SHIFT = 0.5
_LARGE_TARGET = 30
_RARE = 25
_FEW_EXTREMES = 4
_EXTREME_SHARE = 1e-3


def cell_notices(
    diagnostics: Diagnostics, effects: Joint, inference: Inference, features: FeatureSet
) -> list[str]:
    """The warnings that the cells' figures call for."""
    figures = diagnostics.figures
    can_trim = is_supported(features | {"trim"})
    if diagnostics.columns:
        overlap = _overlap(diagnostics.estimated, figures, can_trim)
    else:
        overlap = _heavy_weights(diagnostics.estimated, figures)
    return [
        *_skipped(diagnostics.table),
        *_few_clusters(diagnostics, figures, inference),
        *_covariates(diagnostics),
        *overlap,
        *_unmatched_past(diagnostics, figures),
        *_imbalance(diagnostics, effects, can_trim),
        *_long_tail(diagnostics.estimated, figures),
        *_fitting(figures, effects),
    ]


def _where(flags: pd.Series) -> str:
    """In which of the cells, where there are several."""
    if len(flags) == 1:
        return ""
    return " in every cell" if flags.all() else f" in {flags.sum()} of {len(flags)} cells"


def _skipped(table: pd.DataFrame) -> Iterator[str]:
    skipped = table["skipped"].dropna()
    if len(skipped):
        groups = (f"{listing(part.index, 3)}: {why}" for why, part in skipped.groupby(skipped))
        yield (
            f"Skipped {len(skipped)} of {len(table)} cells, which are left out of all averages. "
            f"{'; '.join(groups)}."
        )


def _few_clusters(diagnostics: Diagnostics, figures: Any, inference: Inference) -> Iterator[str]:
    cells = diagnostics.estimated
    robust = inference.borrows_noise
    least = _FEW_TREATED_WHEN_ROBUST if robust else _FEW_CLUSTERS
    effective = figures.effective_treated
    effective = cells["treated_clusters"] if effective is None else effective
    few = (cells["treated_clusters"] < least) | (effective < least / 2)
    noun = "unit" if (cells["treated_clusters"] == cells["n_treated"]).all() else "cluster"
    if few.any() and "direction" not in cells:  # Switches are thin as a rule, and are averaged.

        def size(number: int) -> str:
            return count(number, noun) + (", few with much weight" if number >= least else "")

        clusters = cells["treated_clusters"][few]
        who = size(int(clusters.min()))
        if diagnostics.by_cohort:
            fewest = clusters.groupby(cells["cohort"][few], sort=False).min().items()
            who = listing((f"cohort {period_name(g)} has {size(int(n))}" for g, n in fewest), 5)
        yield f"Few treated {noun}s: {who}. {inference.few_treated.format(noun=noun)}"
    few = cells["control_clusters"] < _FEW_CLUSTERS
    if few.any():
        yield (
            f"Few control clusters{_where(few)} (as few as {cells['control_clusters'].min()}): "
            "the controls' noise is poorly measured, so treat the intervals as rough."
        )


def _covariates(diagnostics: Diagnostics) -> Iterator[str]:
    names = np.array(diagnostics.columns, dtype=object)
    cells = len(diagnostics.estimated)

    def tally(kind: str) -> np.ndarray:
        """In how many cells each column is of this kind."""
        counts = np.zeros(len(names), dtype=int)
        for block in diagnostics.blocks if len(names) else []:
            flagged = [getattr(overlap.flags, kind) for overlap in block.overlaps]
            counts[np.concatenate(flagged)] += len(block.cells)
        return counts

    # A column that is constant in every cell is harmless; the summary's notes name it.
    sometimes = (tally("constant") > 0) & (tally("constant") < cells)
    if sometimes.any():
        yield (
            f"Constant in up to {count(int(tally('constant')[sometimes].max()), 'cell')}, and left "
            f"out there: {listing(names[sometimes])}."
        )
    if (unsupported := tally("unsupported") > 0).any():
        yield (
            f"Some treated units have no controls like them: {listing(names[unsupported])} takes "
            "values (or is a level) that the controls lack. Their counterfactual is borrowed from "
            "other controls; drop those units or merge levels to avoid that."
        )
    if (outlying := tally("outlying") > 0).any():
        yield (
            f"Outliers dominate {listing(names[outlying])}, so differences among the other units "
            "are barely adjusted for. Look for a missing-value code, or take a logarithm."
        )
    beyond = tally("beyond_range") > 0
    if beyond.any():
        yield (
            f"Some treated units lie outside the controls' range of {listing(names[beyond])}, so "
            "their counterfactual is an extrapolation. Drop them for an effect on the rest."
        )


def _few_effective(cells: pd.DataFrame, figures: Any) -> pd.Series:
    groups = cells.filter(regex=r"^n\[|^n_control$").min(axis=1)
    return figures.effective_controls < np.minimum(_FEW_EFFECTIVE_CONTROLS, groups / 4)


def _heavy_weights(cells: pd.DataFrame, figures: Any) -> Iterator[str]:
    """Without covariates there is no overlap to lack, and only weights can thin the controls."""
    if figures.past_distance is not None:  # A synthetic comparison is meant to pick a few.
        return
    if figures.effective_controls is not None and (thin := _few_effective(cells, figures)).any():
        yield (
            f"The weights leave as few as {figures.effective_controls.min():.1f} effective "
            f"controls{_where(thin)}. Check the largest weights."
        )


def _overlap(cells: pd.DataFrame, figures: Any, can_trim: bool) -> Iterator[str]:
    if figures.controls_excluded is not None and (flags := figures.controls_excluded > 0).any():
        most = count(int(figures.controls_excluded.max()), "control")
        yield (
            f"No weight was given to {'up to ' * (len(cells) > 1)}{most} with a propensity score "
            f"of 0.995 or more{_where(flags)}, as in R. Treated units like them have no match; "
            "check plot_overlap(), and consider trim=."
        )
    if figures.max_score is None:
        return
    extreme = figures.extreme_scores > _EXTREME_SHARE * (cells["n_treated"] + cells["n_control"])
    thin = _few_effective(cells, figures)
    signs = []
    if extreme.any():
        capped = " (capped there)" if figures.scores_capped.any() else ""
        signs.append(
            f"{count(int(figures.extreme_scores.max()), 'propensity score')} above 0.99{capped}"
        )
    if thin.any():
        signs.append(
            f"the estimate leans on as few as {figures.effective_controls.min():.1f} "
            "effective controls"
        )
    if signs:
        yield (
            f"Weak overlap{_where(extreme | thin)}: {', and '.join(signs)}. Check plot_overlap(), "
            f"and consider {'trim= or ' if can_trim else ''}fewer covariates."
        )


def _unmatched_past(diagnostics: Diagnostics, figures: Any) -> Iterator[str]:
    if figures.past_distance is None:
        return
    cells = diagnostics.estimated
    if len(far := cells[(figures.past_distance > 1) & (cells["event_time"] >= 0)]):
        yield (
            f"The past of cohort {listing(map(period_name, far['cohort'].unique()))} lies outside "
            "what the controls can reproduce, so its counterfactual is an extrapolation and the "
            "interval may be too short. Look at plot_paths(); if the units differ much in size, "
            "take a logarithm or a rate."
        )


def _imbalance(diagnostics: Diagnostics, effects: Joint, can_trim: bool) -> Iterator[str]:
    """A gap counts if it is wide, and along the outcome's slope would move the estimate.

    In a large target one twice as wide counts too, if the covariate predicts any cell's outcome.
    So does a gap that the weights have widened much, which a few extreme controls can do.
    """
    estimated = np.flatnonzero(diagnostics.table["skipped"].isna())
    gaps, widened, shifts = np.zeros((3, len(estimated), len(diagnostics.columns)))
    for block in diagnostics.blocks if diagnostics.columns else []:
        rows = np.searchsorted(estimated, block.cells)
        for overlap in block.overlaps:
            gap = np.abs(overlap.target_mean - overlap.weighted_mean)
            after = ratio(gap, overlap.pooled_sd)
            before = ratio(np.abs(overlap.target_mean - overlap.comparison_mean), overlap.pooled_sd)
            gaps[rows] = np.maximum(gaps[rows], after)
            widened[rows] = np.maximum(widened[rows], (after - before) * (after > 2 * before))
            shifts[rows] = np.maximum(shifts[rows], gap * np.abs(overlap.slopes))
    flags = (gaps > _WIDE_GAP) & (shifts > 0)
    if flags.any():
        flags &= shifts > _NOTABLE_SHIFT * effects.sd()[:, None]
    large = diagnostics.estimated[["treated_clusters"]].to_numpy() >= _LARGE_TARGET
    flags |= (gaps > 2 * _WIDE_GAP) & large & shifts.any(axis=0)
    is_worse = widened > _WIDE_GAP
    if is_worse.any():  # As few controls as the weights leave could stray this far by chance.
        is_worse &= gaps > 2 / np.sqrt(diagnostics.estimated[["effective_controls"]].to_numpy())
    flags |= is_worse
    if flags.any():
        names = np.array(diagnostics.columns, dtype=object)
        worse = ""
        if is_worse.any():
            worse = (
                f" Without them, the balance of {listing(names[is_worse.any(axis=0)])} was better."
            )
        yield (
            f"The weights leave {listing(names[flags.any(axis=0)])} out of balance by up to "
            f"{gaps[flags].max():.2f} standard deviations{_where(pd.Series(flags.any(axis=1)))}."
            f"{worse} As far as it predicts the outcome, the estimate rests on the outcome model; "
            f"look at balance(){', and consider trim=' if can_trim else ''}."
        )


def _long_tail(cells: pd.DataFrame, figures: Any) -> Iterator[str]:
    """With skewness γ, about n/γ² of the controls' n clusters carry their tail."""
    if figures.noise_skewness is None:
        return
    rarity = figures.noise_skewness**2
    unseen = rarity > np.maximum(_RARE, cells["treated_clusters"] / _FEW_EXTREMES)
    if (flags := unseen & (cells["control_clusters"] < _FEW_EXTREMES * rarity)).any():
        yield (
            f"The outcome is very rare or skewed{_where(flags)}: a handful of controls carry "
            "nearly all of its variance, so neither arm shows how noisy it is and the interval may "
            "be too short. Consider a coarser or transformed outcome, or look for outliers."
        )


def _fitting(figures: Any, effects: Joint) -> Iterator[str]:
    def flagged(values: pd.Series | None, value: bool = True) -> pd.Series:
        return pd.Series([False]) if values is None else values == value

    if (flags := flagged(figures.constant_controls)).any():
        yield (
            f"The outcome is constant among the controls{_where(flags)}, so they add no "
            "uncertainty to the interval. Check that the outcome is recorded for them."
        )
    if (flags := flagged(figures.converged, False)).any():
        yield (
            f"The optimiser did not converge{_where(flags)}. Look at diagnostics, and try fewer "
            "covariates."
        )
    if (flags := flagged(figures.rank_limited)).any():
        yield (
            f"The low-rank solver reached its rank limit ({int(figures.rank.max())})"
            f"{_where(flags)} before its accuracy target, so the outcome model loses detail "
            "and the estimate may be biased. Raise GP(max_rank=), or transform skewed covariates."
        )
    if figures.dispersion is not None and (dispersion := figures.dispersion.max()) > 2:
        yield (
            f"The outcome varies {dispersion:.3g} times as much as the family allows, so the "
            "process fits noise and the result may be far off. Use family='gaussian'."
        )
    has_link = figures.dispersion is not None
    if (
        has_link
        and figures.model_variance_share is not None
        and figures.model_variance_share.max() > 20
    ):
        yield (
            "The posterior has a very heavy tail, because the link magnifies the process's "
            "uncertainty at a few units. Use inference='robust', or folds=1."
        )
    if (
        figures.pilot_shift is not None
        and (flags := figures.pilot_shift.abs() > 0.9 * effects.sd()).any()
    ):
        yield (
            f"The pilot learner moves the estimate by about a posterior s.d. or more"
            f"{_where(flags)}. It may overfit; compare with pilot='gp'."
        )
    if (
        figures.model_variance_share is not None
        and (flags := figures.model_variance_share < 0.5).any()
    ):
        yield (
            "With inference='model', the posterior misses over half of the controls' sampling "
            f"variance{_where(flags)}, through a weak signal, clustering or unequal noise. The "
            "interval is too narrow; use inference='robust'."
        )
