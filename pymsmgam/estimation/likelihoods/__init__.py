"""Implementations of the protocol in `pymsmgam.estimation.likelihood`."""
