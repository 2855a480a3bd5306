"""Likelihoods of panel data: from a sample and a design to arrays, and the sums over those."""
