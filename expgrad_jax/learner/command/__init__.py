"""The command ``expgrad``. See ``docs/learning.md``."""
