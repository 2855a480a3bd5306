"""Priors: what is believed of rates, stays, hazard ratios and errors before the data are seen."""
