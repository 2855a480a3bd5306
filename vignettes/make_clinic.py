"""Write clinic.csv: a simulated ageing cohort, saved as a European spreadsheet would save it."""

from pathlib import Path

import numpy as np
import pandas as pd

import pymsmgam as pm

PEOPLE = 800
RATES = {
    (1, 2): lambda age, x: 0.03 * np.exp(0.09 * (age - 75) + 0.06 * (x["bmi"] - 26)),
    (1, 3): lambda age, x: 0.025 * np.exp(0.09 * (age - 75) + 0.4 * x["male"]),
    (2, 3): lambda age, x: 0.12 * np.exp(0.06 * (age - 75) + 0.4 * x["male"]),
}

rng = np.random.default_rng(0)
people = pd.DataFrame(
    {"male": rng.integers(2, size=PEOPLE), "bmi": rng.normal(26, 3.5, PEOPLE).round(1)}
)
entry = rng.uniform(65, 85, PEOPLE)
visits = entry[:, None] + np.cumsum(rng.uniform(1.5, 2.5, (PEOPLE, 7)), axis=1) - 2
rows = pm.simulate(RATES, visits=visits, covariates=people, exact_death=3, rng=rng)

ages = rows.groupby("subject")["time"]
in_state = {state: rows[rows["state"] == state].groupby("subject")["time"] for state in (1, 2)}
born = pd.Timestamp("2005-01-01") - pd.to_timedelta(365.25 * (entry - rng.random(PEOPLE)), "D")
born = pd.Series(born.floor("D"), ages.min().index)


def dates(age):
    return (born + pd.to_timedelta(np.ceil(365.25 * age), "D")).dt.strftime("%d.%m.%Y")


sheet = pd.DataFrame(
    {
        "Patient": [f"{number:04}" for number in born.index],
        "Sex": np.where(people["male"], "male", "female"),
        "BMI": people["bmi"].to_numpy(),
        "Born": dates(0 * ages.min()),
        "Entry": dates(ages.min()),
        "Last well": dates(in_state[1].max()),
        "First ill": dates(in_state[2].min()),
        "Exit": dates(ages.max()),
        "Died": (rows.groupby("subject")["state"].last() == 3).astype(int),
    }
)
sheet["BMI"] = [f"{value}".replace(".", ",") for value in sheet["BMI"]]
sheet.loc[[17, 240, 511], "BMI"] = "refused"
text = "Memory clinic cohort (simulated)\n\n" + sheet.to_csv(sep=";", index=False)
Path(__file__).with_name("clinic.csv").write_text(text, "utf-8-sig")
