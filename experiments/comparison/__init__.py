"""The comparison of `ada_exp` with other online learners."""
