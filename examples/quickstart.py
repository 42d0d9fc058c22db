"""From a staggered panel to a paper's figure and table; then the paper's own application."""

import sys
import warnings
from pathlib import Path

from public_data import CARD_KRUEGER, card_krueger, teen_employment

from didbayes import DidBayesWarning, compare, did_bayes, did_classic

if sys.version_info < (3, 11):
    sys.exit("The quickstart needs Python 3.11, since the package that ships its panel does.")

# A fit keeps its warnings, which are printed with its results below.
warnings.simplefilter("ignore", DidBayesWarning)
output = Path("output")
output.mkdir(exist_ok=True)


def step(title):
    print(f"\n\n### {title}\n")


counties = teen_employment()
panel = {"cohort": "first_treat", "time": "year", "unit": "countyreal"}

step("1. The published number: minimum wages and log teen employment in 500 counties")
plain = did_classic("lemp ~ 1", counties, **panel).aggregate("simple")
print("The manual of Callaway and Sant'Anna's R package prints an overall effect of -0.0400.")
print(f"did_classic gives {plain.params['ATT']:.4f}.")
classical = did_classic("lemp ~ lpop", counties, **panel)
print(f"Adjusted for log population, it gives {classical.aggregate('simple').params['ATT']:.4f}.")

step("2. The same question, without assuming that trends are linear in log population")
fit = did_bayes("lemp ~ lpop", counties, **panel)
print(fit.summary())
event = fit.aggregate("event")
studies = {"didbayes": event, "Callaway and Sant'Anna": classical.aggregate("event")}
labels = {"lemp": "log teen employment", "lpop": "log population"}
compare(studies, labels=labels).plot().figure.savefig(output / "event_study.png", dpi=130)

step("3. What if trends are not quite parallel?")
relaxed = event.relax_parallel_trends()
for name, result in {"Parallel trends": event, "Trends stray as the leads did": relaxed}.items():
    lower, upper = result.overall.conf_int().loc["ATT"]
    print(f"{name + ':':31}{result.overall.params['ATT']:.3f}  [{lower:.3f}, {upper:.3f}]")
print("These average the four event times, so they differ from the average over cells above.")
relaxed.plot().figure.savefig(output / "relaxed.png", dpi=130)

step("4. States set minimum wages, so counties in a state are not independent")
by_state = did_bayes("lemp ~ lpop", counties, cluster="state", **panel)
lower, upper = by_state.aggregate("simple").conf_int().loc["ATT"]
print(f"Clustered by state, the overall effect's interval is [{lower:.3f}, {upper:.3f}].")
print(*by_state.warnings, sep="\n")

step("5. A table for the paper")
fits = {"Classical": classical, "Bayesian": fit, "Bayesian, by state": by_state}
table = compare(fits, terms=["ATT"], labels=labels)
print(table)
(output / "table.tex").write_text(table.as_latex(), encoding="utf-8")

step("6. Two periods: Card and Krueger's fast-food stores, the application of the method's paper")
stores = card_krueger()
adjusted = did_bayes(CARD_KRUEGER, stores, treat="NJ", method="or")
print(adjusted.summary(), end="\n\n")
fits = {
    "No covariates": did_bayes("change ~ 1", stores, treat="NJ"),
    "Outcome regression": adjusted,
    "Doubly robust": did_bayes(CARD_KRUEGER, stores, treat="NJ"),
}
print(compare(fits, labels={"change": "change in jobs"}))
print(*fits["Doubly robust"].warnings, sep="\n")

print(f"\nThe figures and table.tex are in {output}/.")
