"""Write survey.csv: a simulated ageing survey, with months for dates and codes for missing."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))
from surveys import survey

PEOPLE = 1500


def month(year):
    return [f"{int(x)}-{int(x % 1 * 12) + 1:02}" if x == x else "" for x in year]


rng = np.random.default_rng(2004)
wide = survey(PEOPLE, rng)
born = rng.uniform(2004, 2005, PEOPLE) - wide["age1"]
table = {"id": wide["subject"], "sex": wide["sex"], "born": month(born)}
for wave in range(1, 6):
    refused = rng.random(PEOPLE) < 0.01
    table[f"date{wave}"] = month(born + wide[f"age{wave}"])
    table[f"adl{wave}"] = wide[f"adl{wave}"].fillna(-1).mask(refused, -9).astype(int)
table |= {"died": month(born + wide["died"]), "traced": month(born + wide["traced"])}
weights = wide.filter(regex="^(weight|rep)").round().astype(int)
pd.DataFrame(table).join(weights).to_csv(Path(__file__).with_name("survey.csv"), index=False)
