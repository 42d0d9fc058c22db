"""Where an event study's terms lie in time, and which covariance is safe to optimise over."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from didbayes.arrays import Floats, Ints
from didbayes.joint.cells import Cells
from didbayes.joint.leads import DOF_PER_RESTRICTION, restrictions_on
from didbayes.patterns import fit_patterns

# Dated waves count as evenly spaced while no gap is this many times another, as 35 days are to 28.
_NEARLY_EVEN = 1.3


@dataclass(frozen=True)
class EventPath:
    """`members` holds the cells behind each term, which rest on at most so many `clusters`."""

    cells: Cells
    members: list[Ints]
    clusters: int

    @cached_property
    def step(self) -> float:
        """The shortest time between two of the periods used."""
        return float(self._gaps.min())

    @cached_property
    def steps(self) -> Floats:
        """The mean time from each term's reference period, in multiples of `step`."""
        return np.round(self.cells.elapsed @ sum(self._loadings.values()) / self.step, 9)

    @property
    def lead_count(self) -> int:
        """How many terms lie before their reference period."""
        return int((self.steps < 0).sum())

    @property
    def is_even(self) -> bool:
        """Whether each term is one equal step on from the last, in every cohort."""
        cells = self.cells
        used = np.concatenate(self.members)
        dated = not np.array_equal(cells.elapsed, cells.periods)
        if self._gaps.max() > self.step * (_NEARLY_EVEN if dated else 1 + 1e-6):
            return False
        periods = np.union1d(cells.times[used], cells.bases[used])
        counts = periods.searchsorted(cells.times[used]) - periods.searchsorted(cells.bases[used])
        leads = self.lead_count
        terms = len(self.members)
        expected = np.delete(np.arange(terms + 1) - leads, leads)
        return np.array_equal(
            counts, np.repeat(expected, [len(members) for members in self.members])
        )

    @cached_property
    def dof(self) -> float:
        """The degrees of freedom behind the covariance of the leads."""
        leads = np.concatenate(
            [members for members, s in zip(self.members, self.steps, strict=True) if s < 0]
        )
        sizes = self.cells.cell_sizes[leads, None]
        sample = min(restrictions_on(self.cells, leads, sizes).dof, self.clusters)
        joint = self.cells.joint  # A covariance that comes from draws has their error too.
        return sample if joint.normal else sample * joint.count / (sample + joint.count)

    @property
    def supports_its_covariance(self) -> bool:
        """Whether the leads' covariance is known well enough to be inverted."""
        return self.lead_count == 1 or self.dof >= DOF_PER_RESTRICTION * self.lead_count

    def working_covariance(self, covariance: Floats) -> Floats:
        """The covariance itself if it is well known, and otherwise a fit with four parameters.

        Weights that are chosen on a noisy covariance seek out the directions in which it is too
        small by chance. Weights from so rigid a fit cannot, and the full covariance then gives
        their variance fairly.
        """
        if self.supports_its_covariance or not covariance.any():
            return covariance
        patterns = self._noise_patterns()
        return np.tensordot(fit_patterns(patterns, covariance), patterns, 1)

    def shrunk_covariance(self, covariance: Floats) -> Floats:
        """The covariance, shrunk to the working one as if that had a degree of freedom per lead.

        The fit alone misses what is peculiar to a real panel's noise. This average lets some chance
        into the weights, which is safe only beside the uncertainty of a learnt walk.
        """
        if self.supports_its_covariance:
            return covariance
        share = self.lead_count / (self.lead_count + self.dof)
        return covariance + share * (self.working_covariance(covariance) - covariance)

    def _noise_patterns(self) -> Floats:
        """The terms' covariance under white noise, an AR(1), a random walk and a random slope."""
        cells = self.cells
        time = (self.cells.elapsed - self.cells.elapsed[0]) / self.step
        over_time = np.array(
            [
                np.eye(len(time)),
                np.exp(-np.abs(time[:, None] - time) / 3),
                np.minimum.outer(time, time),
                np.outer(time, time),
            ]
        )
        controls = np.sum(list(self._loadings.values()), axis=0)
        patterns = controls.T @ over_time @ controls
        for cohort, loadings in self._loadings.items():
            in_cohort = cells.cohort_index == cohort
            treated = cells.target.variance[in_cohort].sum()
            untreated = cells.comparisons.variance[in_cohort].sum()
            # Where every cluster has treated units, the variance does not split between the arms.
            noisier = treated / untreated if untreated > 1e-6 * treated else 1.0
            patterns += noisier * loadings.T @ over_time @ loadings
        return patterns

    @cached_property
    def _loadings(self) -> dict[int, Floats]:
        """By cohort, periods × terms: how its gap from the controls enters each term."""
        cells = self.cells
        loadings = dict[int, Floats]()
        for term, members in enumerate(self.members):
            sizes = cells.cell_sizes[members]
            for cell, share in zip(members, sizes / sizes.sum(), strict=True):
                cohort = int(cells.cohort_index[cell])
                if cohort not in loadings:
                    loadings[cohort] = np.zeros((len(cells.periods), len(self.members)))
                periods = cells.periods.searchsorted([cells.times[cell], cells.bases[cell]])
                loadings[cohort][periods, term] += [share, -share]
        return loadings

    @cached_property
    def _gaps(self) -> Floats:
        cells = self.cells
        used = np.concatenate(self.members)
        periods = cells.periods.searchsorted(np.union1d(cells.times[used], cells.bases[used]))
        return np.diff(cells.elapsed[periods])
