"""The three kinds of size: absolute entries, norms of groups and singular values.

Geometries and penalties act on sizes. A structure computes the sizes of a leaf, and
rebuilds the leaf from new sizes.
"""
