"""Reading users' files. Text and spreadsheets become a grid of cells, then typed columns."""
