"""Late entry: subjects who had to survive from an origin to be seen at all."""
