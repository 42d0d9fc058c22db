"""The checks that fail today, and why. Each is a strict expected failure, so a mend shows."""

# The check, the cases in which it fails, and the fault.
KNOWN_FAULTS = [
    (
        "sd_matches_bootstrap",
        lambda case: case.has("proportional"),
        "Levels under proportional trends take the treated's observed mean as known.",
    ),
    (
        "sd_of_ratios_matches_bootstrap",
        lambda case: not case.has("proportional") or case.has("switching"),
        "relative() takes the treated's observed mean as known, and per_dose() the doses.",
    ),
]


def known_fault(check, case):
    return next((why for name, fails, why in KNOWN_FAULTS if name == check and fails(case)), None)
