from typing import Any

from .._core.utils.arrays import Neighbors
from ..base._steps import EffortSteps

WIDEST_SHORTCUT: int

class WorkspacePool:
    def __init__(
        self,
        state: dict[str, Any],
        k: int,
        width: float,
        cost: float,
        steps: EffortSteps | None,
    ): ...

class WorkspaceCache:
    def add(self, pool: WorkspacePool) -> WorkspacePool: ...

def answer_from_cache(searcher: Any, X: Any, k: Any) -> Neighbors | None: ...
