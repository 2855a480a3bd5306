"""`Fit`: thin methods over a record, with its tables and its summary."""
