"""Outcomes: columns that are measured in hidden states, each with a distribution in each."""
