"""The paper's Card-Krueger figure: every method at two trimming thresholds.

The Bayesian methods appear twice, with the paper's intervals (model) and with the default ones
(robust). All methods trim by the same logit scores, and so use the same stores. The parametric
DR is the standard one: the improved form has no solution at 0.025, where no weighting of the
controls matches the treated stores' means.
"""

import warnings
from pathlib import Path

from matplotlib import pyplot
from public_data import CARD_KRUEGER, card_krueger
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import scale

from didbayes import DidBayesWarning, compare, did_bayes, did_classic

BAYESIAN = {
    "OR Bayes": {"method": "or"},
    "DR Bayes, logit": {},
    "DR Bayes, forest": {"propensity": "forest"},
}
CLASSICAL = {
    "DR": {"method": "dr"},
    "OR": {"method": "or"},
    "IPW": {"method": "ipw"},
    "DML, forest": {"method": "dml"},
    "DML, neural net": {"method": "dml", "pilot": "neural_net"},
    "TWFE": {"method": "twfe"},
}

warnings.simplefilter("ignore", DidBayesWarning)  # They are printed below, by method.
stores = card_krueger()
columns = ["compown", "KFC", "RR", "BK", "hrsopen", "psoda", "pentree"]
covariates = scale(stores[columns].astype(float))
scores = LogisticRegression().fit(covariates, stores["NJ"]).predict_proba(covariates)[:, 1]

figure, panels = pyplot.subplots(
    1, 2, figsize=(10, 5), sharex=True, sharey=True, layout="constrained"
)
for panel, trim in zip(panels, (0.025, 0.01), strict=True):
    kept = stores[scores <= 1 - trim]
    fits = {
        f"{name} ({inference})": did_bayes(
            CARD_KRUEGER, kept, treat="NJ", inference=inference, **options
        )
        for name, options in BAYESIAN.items()
        for inference in ("model", "robust")
    } | {
        name: did_classic(CARD_KRUEGER, kept, treat="NJ", **options)
        for name, options in CLASSICAL.items()
    }
    table = compare(fits, labels={"change": "full-time-equivalent employment"})
    title = f"Trimming at {trim}: {len(kept)} stores"
    table.plot(panel).set_title(title, pad=28)
    print(title, table.tidy().drop(columns="term").round(2).to_string(index=False), sep="\n")
    for name, fit in fits.items():
        for message in fit.warnings:
            print(f"  {name}: {message.split('. ')[0]}.")

path = Path("output/card_krueger.png")
path.parent.mkdir(exist_ok=True)
figure.savefig(path, dpi=130)
print(f"The figure is in {path}.")
