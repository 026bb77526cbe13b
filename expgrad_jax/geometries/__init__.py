"""The first choice: how a size maps to the dual, and the rule for the step."""
