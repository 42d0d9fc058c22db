"""The combinations to test, which all come from the table of support."""

import warnings
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from frames import as_given, make_frame

import didbayes
from didbayes.support import checks
from didbayes.support.checks import is_supported
from didbayes.support.features import DESIGNS, ESTIMATORS, FEATURES, OPTIONS

NAMES = [feature.name for feature in [*ESTIMATORS, *DESIGNS, *OPTIONS]]
DESIGN_NAMES = [feature.name for feature in DESIGNS]
DEFAULT_CALL = {
    "treat": "treated",
    "time": "year",
    "unit": "unit",
    "draws": 1000,
    "progress": False,
}
# The calls whose data can give no estimate, and so get an error about the data.
NO_ESTIMATE = [
    # Synthetic DiD needs every period of a unit, and a gap in differences leaves no such unit.
    {"classic", "synthetic", "differenced", "absent_period"},
    # A placebo policy is dealt to whole clusters.
    {"placebo", "within_clusters"},
    # In a single regression of changes, state effects absorb a state's policy.
    {"twfe", "one_row", "state_effects"},
]
FUNCTIONS = ["bayes", "classic"]
QUICK_SAMPLE, TRIPLES = 6, 33


@dataclass(frozen=True)
class Case:
    """One call, described by its features."""

    features: frozenset

    def __str__(self):
        return "+".join(feature.name for feature in self.declared)

    @property
    def declared(self):
        return [FEATURES[name] for name in NAMES if name in self.features]

    @property
    def traits(self):
        return {trait for feature in self.declared for trait in feature.data}

    def has(self, *names):
        return self.features.issuperset(names)

    def exemption(self, check):
        """Why a check does not apply, if it does not."""
        return next((f.exempt[check] for f in self.declared if check in f.exempt), None)

    def frame(self, **size):
        return make_frame(self.traits, **size)

    def arguments(self):
        arguments, gp = dict(DEFAULT_CALL), {}
        for feature in self.declared:
            arguments |= feature.arguments
            gp |= feature.arguments.get("gp", {})
        return arguments | {"gp": didbayes.GP(**gp)} if gp else arguments

    def fit(self, frame, extra_terms=(), **changes):
        data = as_given(frame, self.traits)
        arguments = {
            name: value(data) if callable(value) else value
            for name, value in (self.arguments() | changes).items()
        }
        terms = [term for feature in self.declared for term in feature.terms]
        formula = f"y ~ {' + '.join([*terms, *extra_terms]) or 1}"
        function = getattr(didbayes, arguments.pop("function"))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", didbayes.DidBayesWarning)
            return function(formula, data, **arguments)


def combine(*names):
    """As the table of support combines them, where the frame can give an estimate."""
    features = checks.combine(*names)
    return None if features is None or any(map(features.issuperset, NO_ESTIMATE)) else features


def pairs():
    """Every pair of features that one call can name, supported or not."""
    found = {pair: combine(*pair) for pair in combinations(NAMES, 2)}
    return {pair: features for pair, features in found.items() if features is not None}


def refused_cases():
    return _distinct(features for features in pairs().values() if not is_supported(features))


def quick_cases():
    """Each design under both entry points, and then beside a seeded few other features."""
    alone = [combine(function) for function in FUNCTIONS]
    alone += [combine(function, design) for design in DESIGN_NAMES for function in FUNCTIONS]
    # Some questions are for one estimator alone, or need two designs at once.
    alone += [combine("twfe"), combine("imputation"), combine("proportional", "by")]
    supported = [features for features in alone if features and is_supported(features)]
    return _distinct([*supported, *_sample(QUICK_SAMPLE, others=3, seed=0)])


def all_cases():
    """The quick ones, each feature alone, calls that cover every pair, and some triples."""
    supported = [pair for pair, features in pairs().items() if is_supported(features)]
    quick = [case.features for case in quick_cases()]
    singles = [combine(name) for name in NAMES]
    of_designs = [combine(*pair) for pair in supported if set(pair) <= set(DESIGN_NAMES)]
    triples = _sample(TRIPLES, others=2, seed=1)
    return _distinct([*quick, *singles, *of_designs, *_covering(supported), *triples])


def _sample(count, others, seed):
    """Supported calls, each of a design in turn with some other features at random."""
    rng, found = np.random.default_rng(seed), []
    while len(found) < count:
        design = DESIGN_NAMES[len(found) % len(DESIGN_NAMES)]
        features = combine(design, *rng.choice(NAMES, others, replace=False).tolist())
        if features is not None and is_supported(features):
            found.append(features)
    return found


def _covering(wanted):
    """Calls of up to four features that between them have all the wanted pairs.

    A call stands for a pair only if it is exempt from no check that the pair alone would get.
    """
    exemptions = {pair: _exemptions(combine(*pair)) for pair in wanted}
    left = [wanted[k] for k in np.random.default_rng(0).permutation(len(wanted))]
    while left:
        names = set(left[0])
        for pair in left[1:]:
            if len(more := names.union(pair)) <= 4:
                features = combine(*sorted(more, key=NAMES.index))
                is_valid = features is not None and is_supported(features)
                if is_valid and _exemptions(features) == exemptions[left[0]]:
                    names = more
        features = combine(*sorted(names, key=NAMES.index))
        yield features
        exempt = _exemptions(features)
        left = [p for p in left if not (features.issuperset(p) and exempt <= exemptions[p])]


def _exemptions(features):
    return {check for name in features for check in FEATURES[name].exempt}


def _distinct(feature_sets):
    return [Case(features) for features in dict.fromkeys(feature_sets)]
