"""One distribution for the terms of several fits (method.md, "Joined fits").

Each fit keeps its own covariance and tails. Their clusters' terms give the covariance between them.
"""

import zlib
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from didbayes.arrays import Floats, Ints, ratio
from didbayes.joint.distribution import Joint
from didbayes.joint.estimates import ByCluster, add_up, by_cluster
from didbayes.joint.factors import Factor, FactorDistribution, student_scales
from didbayes.joint.influence import OWN, REMAINDER, Influence, Kind, Normals, gram
from didbayes.joint.matching import Matching
from didbayes.joint.nonlinear import NonlinearDistribution
from didbayes.solvers import covariance_root, symmetric_eigen


class _Owner(NamedTuple):
    """Some treated clusters, and how the noise that they borrow loads on independent normals."""

    normals: Normals
    fit: int
    loadings: dict[int, float]


def side_by_side(parts: list[Joint]) -> Joint:
    """Distributions that come from one fit, and so are paired already."""
    if len(parts) == 1:
        return parts[0]
    sizes = [len(part.estimates) for part in parts]
    places = sparse.csr_array(sparse.eye(sum(sizes)))
    ends = np.cumsum(sizes)
    tangent, *others = (
        part.tangent.linear(places[end - size : end])
        for part, size, end in zip(parts, sizes, ends.tolist(), strict=True)
    )
    for other in others:
        tangent = tangent.plus(other)
    if all(part.tangent is part for part in parts):
        return tangent
    return NonlinearDistribution(tangent, np.hstack([part.draws for part in parts]))


def join_distributions(parts: list[Joint], matching: Matching, seeds: list[int]) -> Joint:
    """The parts' terms in turn."""
    sizes = [len(part.estimates) for part in parts]
    ends = np.cumsum(sizes).tolist()
    runs = [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]
    estimates = np.concatenate([part.estimates for part in parts])
    influences = [_influence_of(part) for part in parts]
    terms = _common_terms(parts, matching, runs)
    dof = min(influence.dof for influence in influences)
    are_normal = all(part.normal for part in parts)
    influence = Influence.known(terms, len(estimates), dof=dof, exact=are_normal)
    seed = zlib.crc32(np.array(seeds).tobytes())
    count = max(part.count for part in parts)
    factor = Factor(np.arange(len(estimates)), covariance_root(gram(terms, len(estimates))))
    normal = FactorDistribution(
        estimates, [factor], count, seed, closed_form=are_normal, influence=influence
    )
    if are_normal:
        return normal

    # Fits that share clusters have estimated their variances from the same data.
    families = _connected(matching)
    linear = normal.draws - estimates
    draws = np.empty_like(linear)
    for part, own, run, family in zip(parts, influences, runs, families.tolist(), strict=True):
        if np.isfinite(own.dof):
            linear[:, run] *= student_scales(own.dof, count, seed + family)[:, None]
        if (own.exact or part.normal) and part.tangent is part:
            draws[:, run] = part.estimates + linear[:, run]
        else:
            draws[:, run] = _with_margins(linear[:, run], part.draws)
            linear[:, run] *= ratio(part.sd(), linear[:, run].std(axis=0, ddof=1))
            if part.tangent is part:
                linear[:, run] = draws[:, run] - part.estimates
    tangent = Joint(estimates, estimates + linear, influence=influence)
    if all(part.tangent is part for part in parts):
        return tangent
    return NonlinearDistribution(tangent, draws)


def _influence_of(part: Joint) -> Influence:
    assert part.tangent.influence is not None
    return part.tangent.influence


def _common_terms(
    parts: list[Joint], matching: Matching, runs: list[slice]
) -> dict[Normals, ByCluster]:
    """Every fit's terms, on normals that the fits share as far as they share clusters."""
    columns = runs[-1].stop
    owners = list[_Owner]()
    found: dict[Normals, list[ByCluster]] = {}
    for fit, (part, numbers, run) in enumerate(zip(parts, matching.numbers, runs, strict=True)):
        for normals, term in _terms_of(part, numbers).items():
            wide = ByCluster(term.clusters, np.zeros((len(term.clusters), columns)))
            wide.values[:, run] = term.values
            if normals.kind is Kind.BORROWED:
                owners.append(_place_owner(normals, fit, owners))
                for number, loading in owners[-1].loadings.items():
                    common = Normals(Kind.BORROWED, number, width=normals.width)
                    found.setdefault(common, []).append(wide.times(loading))
            else:
                common = OWN if normals == OWN else Normals(Kind.PRIVATE, (fit, normals.name))
                found.setdefault(common, []).append(wide)
    return {normals: add_up(terms) for normals, terms in found.items()}


def _terms_of(part: Joint, numbers: Ints) -> dict[Normals, ByCluster]:
    """Its terms under the clusters' common `numbers`, with its own covariance."""
    influence = _influence_of(part)
    size = len(part.estimates)
    own = influence.terms()
    covariance = gram(own, size)
    if not influence.exact:
        covariance = part.tangent.covariance() * (1 - 2 / influence.dof)
    terms = {}
    for normals, term in own.items():
        if normals.kind is Kind.PRIVATE:
            terms[normals] = term
            continue
        clusters, rows = np.divmod(term.clusters, normals.width)
        owners = tuple(np.unique(numbers[list(normals.owners)]).tolist())
        renumbered = numbers[clusters] * normals.width + rows
        terms[normals._replace(owners=owners)] = by_cluster(renumbered, term.values)
    weights, rest = _restore(gram(terms, size), covariance)
    terms = {normals: term.combined(weights) for normals, term in terms.items()}
    return terms | {Normals(Kind.PRIVATE, "rest"): ByCluster(np.arange(len(rest)), rest)}


def _restore(found: Floats, wanted: Floats) -> tuple[Floats, Floats]:
    """The weights T nearest the identity, and a root R, such that T' found T + R'R = wanted.

    The two differ where clusters were merged, or where the terms only approximate the draws.
    """
    sds = np.sqrt(np.diag(wanted))
    scales = ratio(1.0, np.sqrt(np.diag(found)))
    root = covariance_root(ratio(wanted, np.outer(sds, sds)))
    values, vectors = symmetric_eigen(root @ (found * np.outer(scales, scales)) @ root.T)
    kept = values > 1e-14 * values.max()
    spanned = vectors[:, kept].T @ root
    weights = scales[:, None] * (spanned.T / np.sqrt(values[kept])) @ spanned * sds
    return weights, vectors[:, ~kept].T @ root * sds


def _place_owner(normals: Normals, fit: int, earlier: list[_Owner]) -> _Owner:
    """It shares the noise of the most similar owner in another fit, as far as their clusters agree.

    An owner of this fit that has taken that noise already keeps it, so that the fit stays as it is.
    """
    taken = {number for owner in earlier if owner.fit == fit for number in owner.loadings}
    clusters = set(normals.owners)
    best = (0.0, False)
    loadings: dict[int, float] = {}
    for owner in earlier:
        is_alike = (owner.normals.name == REMAINDER) == (normals.name == REMAINDER)
        if is_alike and owner.normals.width == normals.width and taken.isdisjoint(owner.loadings):
            shared = len(clusters.intersection(owner.normals.owners))
            overlap = shared / np.sqrt(len(clusters) * len(owner.normals.owners))
            likeness = (overlap, _role(owner.normals) == _role(normals))
            if overlap > 0 and likeness > best:
                best = likeness
                loadings = {number: overlap * value for number, value in owner.loadings.items()}
    if best[0] < 1 - 1e-12:
        loadings[len(earlier)] = float(np.sqrt(1 - best[0] ** 2))
    return _Owner(normals, fit, loadings)


def _role(normals: Normals) -> object:
    """A cohort's number; or whether a cluster's shock or its units' own noise is meant."""
    return f"{len(normals.name)} parts" if isinstance(normals.name, tuple) else normals.name


def _connected(matching: Matching) -> Ints:
    """For each fit, a number that it shares with those that its clusters lead to."""
    used = [matching.used(fit) for fit in range(len(matching.numbers))]
    fits = np.repeat(np.arange(len(used)), [len(clusters) for clusters in used])
    members = sparse.csr_array((np.ones(len(fits)), (fits, np.concatenate(used))))
    return np.asarray(connected_components(members @ members.T)[1])


def _with_margins(values: Floats, own: Floats) -> Floats:
    """Each column of `own`, put in the order of that column of `values`."""
    ranks = np.argsort(np.argsort(values, axis=0), axis=0)
    positions = np.round(ranks * (len(own) - 1) / (len(values) - 1)).astype(int)
    return np.take_along_axis(np.sort(own, axis=0), positions, axis=0)
