"""Quantities for covariate profiles, with intervals. It needs a record, and never the data."""
