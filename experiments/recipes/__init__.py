"""`proximal` beside the other ways to train with a penalty or a constraint."""
