from numpy import ndarray

from .._core.ballot import Ballot
from .._core.ruler import Ruler
from ._grove import Grove

class Descent(Ballot):
    def __init__(
        self, grove: Grove, ruler: Ruler, vectors: ndarray, n_leaves: int
    ) -> None: ...
