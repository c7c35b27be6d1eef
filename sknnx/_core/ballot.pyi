from numpy import ndarray

from .nibbles import Screener

class Ballot:
    def nearest(
        self, share: float, screener: Screener | None, distances: ndarray, indices: ndarray
    ) -> None: ...
