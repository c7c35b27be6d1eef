from numpy import ndarray

from .sq4_codes import SQ4Scorer

class VoteCounter:
    def nearest(
        self,
        fraction: float,
        scorer: SQ4Scorer | None,
        distances: ndarray,
        indices: ndarray,
    ) -> None: ...
