"""Floating-point, sharding and root-finding tools that the other layers share."""
