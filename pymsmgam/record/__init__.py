"""The plain record of a fit, and how it is made from an estimate."""
