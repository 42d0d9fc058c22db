"""Each cluster's term in the errors of some estimates, which says how fits depend on each other.

Only a few questions need the terms, so a distribution records how to find them, and no more.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from didbayes.arrays import Floats, Ints
from didbayes.deferred import Deferred
from didbayes.joint.estimates import ByCluster, Placed, add_up


class Kind(Enum):
    """Whose noise a term stands for."""

    OWN = "each row is a cluster's own"
    BORROWED = "that of some treated clusters, and each row is a control cluster that shows it"
    PRIVATE = "no cluster's, so that no other fit shares it"


class Normals(NamedTuple):
    """A set of independent normals, one for each row of the terms that load on it.

    Borrowed noise belongs to the `owners`, and has `width` rows for each control cluster. Their
    sign is that which the cluster's noise has as a control.
    """

    kind: Kind
    name: Hashable = None
    owners: tuple[int, ...] = ()
    width: int = 1


OWN = Normals(Kind.OWN)
# The name of the normals for a variance of the controls that none of their residuals carries.
REMAINDER = "remainder"
ErrorTerms = dict[Normals, list[Placed]]


class Chain(NamedTuple):
    """The terms of so many `columns`, and the steps from them to the estimates.

    A step is a slice of the columns, a factor for each, or a matrix of weights.
    """

    terms: Deferred[ErrorTerms]
    columns: int
    steps: tuple[Any, ...] = ()

    def weights(self) -> Any:
        weights = sparse.csc_array(sparse.eye(self.columns))
        for step in self.steps:
            if isinstance(step, slice):
                weights = weights[:, step]
            else:
                step = sparse.diags(step) if step.ndim == 1 else step
                weights = weights @ sparse.csc_array(step)
        return sparse.csr_array(weights)


@dataclass(frozen=True)
class Influence:
    """The errors are Σ Z × terms, times a Student scale on `dof` degrees of freedom.

    Unless that is `exact`, it only approximates the distribution that it belongs to.
    """

    chains: tuple[Chain, ...]
    dof: float = np.inf
    exact: bool = True

    @classmethod
    def of(
        cls,
        find: Callable[[], ErrorTerms],
        columns: int,
        dof: float = np.inf,
        *,
        exact: bool = True,
    ) -> "Influence":
        return cls((Chain(Deferred(find), columns),), dof, exact)

    @classmethod
    def known(cls, terms: dict[Normals, ByCluster], columns: int, **options: Any) -> "Influence":
        """From terms that are at hand, each with all the `columns`."""
        placed = {key: [Placed(np.arange(columns), term)] for key, term in terms.items()}
        return cls.of(placed.copy, columns, **options)

    def after(self, step: Any) -> "Influence":
        chains = tuple(chain._replace(steps=(*chain.steps, step)) for chain in self.chains)
        return replace(self, chains=chains)

    def plus(self, other: "Influence") -> "Influence":
        chains = (*self.chains, *other.chains)
        return Influence(chains, min(self.dof, other.dof), self.exact and other.exact)

    def approximate(self) -> "Influence":
        return replace(self, exact=False)

    def terms(self) -> dict[Normals, ByCluster]:
        """Each has a column for every estimate."""
        found: dict[Normals, list[ByCluster]] = {}
        for chain in self.chains:
            weights = chain.weights()
            for normals, placed in chain.terms.value.items():
                for columns, term in placed:
                    if (used := weights[columns]).count_nonzero() and len(term.clusters):
                        combined = ByCluster(term.clusters, np.asarray(used.T @ term.values.T).T)
                        found.setdefault(normals, []).append(combined)
        return {normals: add_up(terms) for normals, terms in found.items()}


def private(name: str, columns: Ints, root: Floats) -> ErrorTerms:
    """Noise of no cluster, with the covariance root'root."""
    normals = Normals(Kind.PRIVATE, (name, *columns[:1].tolist()))
    return {normals: [Placed(columns, ByCluster(np.arange(len(root)), root))]}


def gram(terms: dict[Normals, ByCluster], columns: int) -> Floats:
    """The covariance of the errors, without the Student scale."""
    return sum((term.values.T @ term.values for term in terms.values()), np.zeros((columns,) * 2))
