from numpy import ndarray

class Ballot:
    def nearest(self, share: float, distances: ndarray, indices: ndarray) -> None: ...
