"""One pass over a file of any length, and the peers of that learner."""
