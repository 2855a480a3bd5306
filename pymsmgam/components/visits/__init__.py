"""Visits that subjects seek, at a rate that depends on their present state."""
