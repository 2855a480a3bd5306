"""The plain record of a fit, how it is made from an estimate, and its file format."""
