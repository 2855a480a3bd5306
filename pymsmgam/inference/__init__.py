"""Likelihood, scoring and smoothing selection, on arrays alone.

Three sets of coefficients appear. ``theta`` multiplies the design's own columns. ``gamma``
multiplies orthonormal features, separately for each predictor. ``phi`` is what the optimiser
moves: well scaled, with the unpenalised directions kept apart from the penalised ones.
"""
