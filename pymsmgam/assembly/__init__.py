"""Joins data and design into the arrays that estimation works on, and names what goes wrong."""
