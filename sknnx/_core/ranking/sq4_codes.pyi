from typing import Protocol

from numpy import ndarray

from ..transforms.normalizer import Normalizer

class _Codes(Protocol):
    @property
    def normalizer(self) -> Normalizer: ...
    @property
    def levels(self) -> ndarray: ...
    @property
    def codes(self) -> ndarray: ...
    @property
    def terms(self) -> ndarray: ...

def encode_rows(sq4_filter: _Codes, X: ndarray, codes: ndarray, terms: ndarray) -> None: ...

class SQ4Scorer:
    def __init__(self, sq4_filter: _Codes, Q: ndarray) -> None: ...
