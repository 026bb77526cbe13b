"""The search for a region of a picture."""
