"""The online experiments of the paper: their streams, regret and report."""
