"""From a likelihood to an estimate and its covariance, on arrays alone. Start at `driver`.

Three sets of coefficients appear. ``theta`` multiplies the design's columns. ``gamma`` multiplies
orthonormal features, separately for each predictor. ``phi`` is what the optimiser moves: well
scaled, with the unpenalised directions kept apart from the penalised ones.
"""
