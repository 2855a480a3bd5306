"""Recognising the subjects that a converter made of one person, by splitting them at gaps."""

import numpy as np
import pandas as pd

from pymsmgam._types import Floats, Ints, Label
from pymsmgam.data.columns import coded

PERSON = "person"  # the converters' column


def stretch_labels(person: pd.Series, number: pd.Series) -> pd.Series:
    """Such as "7/2", for the second stretch of follow-up of person 7."""
    return person.astype(str) + "/" + number.astype(str)


def subjects_and_persons(
    frame: pd.DataFrame, column: pd.Series
) -> tuple[tuple[Ints, tuple[Label, ...]], tuple[Ints, tuple[Label, ...]]]:
    """The codes and labels of each. A person's stretches get consecutive codes, in their order."""
    subject, subjects = coded(column)
    if PERSON not in frame or not all(isinstance(label, str) for label in subjects):
        return (subject, subjects), (subject, subjects)
    parts = [str(label).rpartition("/") for label in subjects]
    person, persons = coded(frame[PERSON])
    known = subject >= 0
    owner = np.full(len(subjects), -1)
    owner[subject[known]] = person[known]
    were_split = (
        len(subjects) > 0
        and (owner >= 0).all()
        and (owner[subject[known]] == person[known]).all()
        and all(stem and number.isdecimal() for stem, _, number in parts)
    )
    # A file may have turned the person "007" into 7, so the two need only match one to one.
    stems = [stem for stem, _, _ in parts]
    if not were_split or not (
        len(set(stems)) == len(set(owner)) == len(set(zip(stems, owner, strict=True)))
    ):
        return (subject, subjects), (subject, subjects)
    order = np.lexsort((np.array([int(number) for _, _, number in parts]), owner))
    subject = np.where(known, np.argsort(order)[subject], -1)
    return (subject, tuple(subjects[k] for k in order)), (np.where(known, person, -1), persons)


def earliest(person: Ints, time: Floats) -> Floats:
    """For each row, the first time on any row of its person."""
    firsts = np.full(person.max(initial=-1) + 2, np.inf)  # the last is for a missing person
    np.fmin.at(firsts, person, time)
    return firsts[person]
