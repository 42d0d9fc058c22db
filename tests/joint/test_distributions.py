"""The joint laws against closed forms."""

import numpy as np
import pytest
from scipy import sparse, stats

from didbayes.joint.bootstrap import bootstrap_moments, bootstrap_sums
from didbayes.joint.estimates import ByCluster
from didbayes.joint.factors import FactorDistribution, Placed, cluster_factor


@pytest.mark.parametrize("clusters", [5, 500], ids=["by cluster", "compressed"])
def test_terms_that_share_clusters_are_added_before_they_are_squared(clusters):
    rng, dense = np.random.default_rng(0), np.zeros((clusters, 3))
    terms = []
    for columns, own in (([0, 1], np.arange(clusters)), ([1, 2], np.arange(1, clusters, 2))):
        values = rng.standard_normal((len(own), 2))
        dense[np.ix_(own, columns)] += values
        terms.append(Placed(np.array(columns), ByCluster(own, values)))
    loadings = cluster_factor(terms).loadings
    np.testing.assert_allclose(loadings.T @ loadings, dense.T @ dense)


def test_any_combination_sees_the_same_student_draws():
    terms = [Placed(np.arange(3), ByCluster(np.arange(3), np.eye(3)))]
    other = [Placed(np.arange(1, 3), ByCluster(np.arange(1), np.ones((1, 2))))]
    law = FactorDistribution(
        np.arange(3.0), [cluster_factor(terms), cluster_factor(other)], 100_000, 0, 7.0
    )
    weights = np.array([[1.0, 0], [0, 1], [0, 1]])
    combined = law.linear(sparse.csr_array(weights))
    np.testing.assert_allclose(combined.draws, law.draws @ weights, atol=1e-12)
    np.testing.assert_array_equal(law.select(slice(1, 3)).draws, law.draws[:, 1:])
    expected = [0, 3] + stats.t.ppf(0.975, 7) * np.sqrt([1, 6])
    np.testing.assert_allclose(combined.interval(0.05)[:, 1], expected, rtol=0.015)


def test_bootstrap_moments_match_simulation():
    shares = np.array([0.7, 0.2, 0.05, 0.05])
    weights = np.random.default_rng(0).exponential(size=(400_000, 4)) * shares
    weights /= weights.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(
        bootstrap_moments(shares), [weights.mean(axis=0), weights.var(axis=0)], rtol=0.02
    )
    np.testing.assert_allclose(bootstrap_moments(np.full(5, 0.2))[1], 4 / (25 * 6), rtol=1e-6)


@pytest.mark.parametrize("clusters", [50, 5000], ids=["explicit", "normal limit"])
def test_bootstrap_sums_have_the_exponentials_moments(clusters):
    values = np.random.default_rng(0).uniform(size=(clusters, 1))
    terms = [
        ByCluster(np.arange(clusters), values),
        ByCluster(np.arange(0, clusters, 2), values[::2]),
    ]
    sums = np.hstack(bootstrap_sums(terms, 20_000, 0))
    whole, half = (values**2).sum(), (values[::2] ** 2).sum()
    np.testing.assert_allclose(sums.mean(axis=0), [values.sum(), values[::2].sum()], rtol=0.01)
    np.testing.assert_allclose(np.cov(sums.T), [[whole, half], [half, half]], rtol=0.05)
