"""The search for a legal change to a row of a table."""
