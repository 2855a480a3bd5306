"""`Fit`, and everything computed from a finished estimate."""
