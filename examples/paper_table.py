"""A table of two panels with an OLS column, in LaTeX, Word and Excel.

    python examples/paper_table.py

It writes output/castle.tex, .docx and .xlsx. The LaTeX needs only the booktabs package.
"""

import warnings
from pathlib import Path

import statsmodels.formula.api as smf
from public_data import castle

from didbayes import DidBayesWarning, compare, did_bayes, did_classic

warnings.simplefilter("ignore", DidBayesWarning)  # Of the cohorts that have one state.
states = castle().eval("l_robbery = log(robbery)")
# From the year in which a law passed; `post` starts with its first full year.
states["law"] = states.groupby("sid")["post"].shift(-1).fillna(states["post"]).astype(int)
columns = {"treat": "law", "time": "year", "unit": "sid"}


def panel(outcome):
    ols = smf.ols(f"{outcome} ~ law + C(sid) + C(year)", states)
    return {
        "(1)": did_bayes(f"{outcome} ~ 1", states, **columns).aggregate(),
        "(2)": did_bayes(f"{outcome} ~ poverty + l_income", states, **columns).aggregate(),
        "(3)": did_classic(f"{outcome} ~ 1", states, **columns).aggregate(),
        "(4)": ols.fit(cov_type="cluster", cov_kwds={"groups": states["sid"]}),
    }


table = compare(
    {"A. Homicide": panel("l_homicide"), "B. Robbery": panel("l_robbery")},
    coefficient="law",
    labels={"ATT": "Castle law", "l_homicide": "Log rate", "l_robbery": "Log rate"},
    headings={"Bayesian": ["(1)", "(2)"], "Classical": ["(3)", "(4)"]},
    rows=[
        "mean_before",
        "pretrend",
        {"Allows effects to vary": [True, True, True, False]},
        "observations",
        "treated_units",
        "clusters",
    ],
    stars=True,
    caption="Castle-doctrine laws and crime, 2000 to 2010",
    label="tab:castle",
    notes="Data from Cheng and Hoekstra (2013).",
)
print(table)
Path("output").mkdir(exist_ok=True)
for extension in ("tex", "docx", "xlsx"):
    table.save(f"output/castle.{extension}")
