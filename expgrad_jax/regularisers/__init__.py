"""What every penalty builds on: kinds of size, geometries, and the options."""
