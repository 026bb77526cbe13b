"""Turns the options for penalties and constraints into one function and its prox.

`Options` holds what the user gave, and binds it to a tree as a `Regulariser`. That is a
list of blocks with no leaf in common. A `Block` has a layout, which turns its leaves
into sizes, an elastic net on those sizes, and one further term, which is a `Penalty`.
"""
