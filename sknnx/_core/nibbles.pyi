from numpy import ndarray

from .screen import Screen

def encode_rows(screen: Screen, X: ndarray, codes: ndarray, terms: ndarray) -> None: ...

class Screener:
    def __init__(self, screen: Screen, Q: ndarray) -> None: ...
