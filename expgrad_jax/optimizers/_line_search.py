from typing import NamedTuple


class FistaState(NamedTuple):
    iterate: object
