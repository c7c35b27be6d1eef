from .metrics import Metric
from .vectors import Matrix

FORMULAS: dict[str, int]

class Ruler:
    def check(self) -> None: ...

def make_ruler(metric: Metric, X: Matrix, Q: Matrix) -> Ruler: ...
