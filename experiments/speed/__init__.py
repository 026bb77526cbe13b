"""Speed measurements, as ratios to a peer within one run."""
