"""Explanations of an image by one of its regions."""
