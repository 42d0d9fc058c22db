"""The checks that fail today, and why. Each is a strict expected failure, so a mend shows."""

# The check, the cases in which it fails, and the fault.
KNOWN_FAULTS = [
    (
        "sd_matches_bootstrap",
        lambda case: not case.features & {"one_row", "twfe", "differenced"},
        "Ratios, and levels under proportional trends, take a random total as known.",
    ),
]


def known_fault(check, case):
    return next((why for name, fails, why in KNOWN_FAULTS if name == check and fails(case)), None)
