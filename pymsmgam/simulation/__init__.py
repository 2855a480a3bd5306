"""Simulated panel data: true paths, seen through a schedule of visits."""
