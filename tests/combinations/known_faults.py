"""The checks that fail today, and why. Each is a strict expected failure, so a mend shows."""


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
        "weights_equal_duplication",
        lambda case: case.has("proportional", "by_unit", "state_effects"),
        "Repeated rows collapse the length-scale, which here doubles the s.d.",
    ),
]


def known_fault(check, case):
    return next((why for name, fails, why in KNOWN_FAULTS if name == check and fails(case)), None)
