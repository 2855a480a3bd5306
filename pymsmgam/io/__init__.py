"""Files: the readers of data, and the format of saved fits."""
