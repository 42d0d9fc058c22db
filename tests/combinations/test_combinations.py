"""Every check on every supported combination: a seeded few, or all with --all-combinations."""

import pytest
import refit_checks  # noqa: F401  (It adds to the checks.)
from cases import all_cases, quick_cases
from checks import CHECKS

# They refit sixty times, so the quick run has them for the plainest calls only.
SLOW_CHECKS = ("sd_matches_sampling", "sd_of_ratios_matches_sampling")


def pytest_generate_tests(metafunc):
    everything = metafunc.config.getoption("--all-combinations")
    parameters = []
    for case in all_cases() if everything else quick_cases():
        for name, (_, applies) in CHECKS.items():
            too_slow = name in SLOW_CHECKS and not everything and len(case.features) > 1
            if applies(case) and not case.exemption(name) and not too_slow:
                parameters.append(pytest.param(case, name, id=f"{case}-{name}"))
    metafunc.parametrize(("case", "check"), parameters)


def test_combination(case, check):
    function, _ = CHECKS[check]
    function(case)
