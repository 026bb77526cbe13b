"""All that the package knows of what earlier releases stored."""
