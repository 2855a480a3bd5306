"""Batched transition probabilities and their derivatives with respect to log rates.

Arrays keep the batch axis last: rates are ``(edges, n)``, state vectors ``(states, n)`` and
matrices ``(states, states, n)``. An *exposure* is a rate times the length of its interval.
"""
