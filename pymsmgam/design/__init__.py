"""Formulas to column blocks and penalties, and the same columns for new data."""
