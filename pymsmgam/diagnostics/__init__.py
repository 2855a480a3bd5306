"""What needs the data as well as the fit: model checks, decoding and the bootstrap."""
