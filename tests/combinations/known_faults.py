"""The checks that fail today, and why. Each is a strict expected failure, so a mend shows."""

_FIXED_MEAN = "State effects leave the level of the outcome open, and GP(mean=) depends on it."


def _has_a_wrong_ratio(case):
    """Where each unit switches once, the uncertain mix of rises and falls hides the fault."""
    if case.has("proportional"):
        return case.has("switching")
    return not case.has("switching") or case.has("spells")


# The check, the cases in which it fails, and the fault.
KNOWN_FAULTS = [
    (
        "sd_matches_sampling",
        lambda case: case.has("proportional"),
        "Levels under proportional trends take the treated's observed mean as known.",
    ),
    (
        "sd_of_ratios_matches_sampling",
        _has_a_wrong_ratio,
        "relative() takes the treated's observed mean as known, and per_dose() the doses.",
    ),
    (
        "planted_effect",
        lambda case: case.has("switching", "by_cluster", "gp_noise"),
        "relative() takes the treated's observed mean as known, so a large fall is too certain.",
    ),
    ("constant_effect", lambda case: case.has("gp_mean", "triple", "state_effects"), _FIXED_MEAN),
    ("constant_effect", lambda case: case.has("gp_mean", "triple", "survey"), _FIXED_MEAN),
    ("batching", lambda case: case.has("gp_mean", "spells", "state_effects"), _FIXED_MEAN),
]


def known_fault(check, case):
    return next((why for name, fails, why in KNOWN_FAULTS if name == check and fails(case)), None)
