"""A two-period analysis and a staggered event study, on public data."""

import warnings
from pathlib import Path

from public_data import CARD_KRUEGER, card_krueger, castle

from didbayes import DidBayesWarning, compare, did_bayes

# Each summary below ends with its fit's warnings, so they need not be shown twice.
warnings.simplefilter("ignore", DidBayesWarning)

print("Card and Krueger: New Jersey's minimum wage and fast-food employment\n")
stores = card_krueger()
adjusted = did_bayes(CARD_KRUEGER, stores, treat="NJ", method="or")
print(adjusted.summary(), end="\n\n")
fits = {
    "No covariates": did_bayes("change ~ 1", stores, treat="NJ"),
    "Outcome regression": adjusted,
    "Doubly robust": did_bayes(CARD_KRUEGER, stores, treat="NJ"),
}
print(compare(fits, notes="Prices overlap weakly, which widens the doubly robust interval."))

print("\n\nCheng and Hoekstra: castle-doctrine laws and log homicide rates\n")
fit = did_bayes("l_homicide ~ poverty", castle(), treat="post", time="year", cluster="sid")
event = fit.aggregate("event", min_e=-5)
print(event.summary(), fit.pretrend_test(), sep="\n\n")

figure = Path("output/castle_event_study.png")
figure.parent.mkdir(exist_ok=True)
event.plot().figure.savefig(figure, dpi=150)
print(f"\nThe event study is plotted in {figure}.")
