"""What the experiments share: files, plots and devices."""
