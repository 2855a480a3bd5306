"""Subjects who differ in unseen ways: a frailty, stayers, and a level of an outcome."""
