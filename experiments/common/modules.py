"""What the networks need from Flax, under one name for all its supported versions."""

from typing import Any

from flax import nnx

# Before Flax 0.12, a plain list holds a module's layers.
Layers: Any = getattr(nnx, "List", list)
