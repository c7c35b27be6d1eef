"""How good a search is, and what it costs."""

from ._accuracy import achieved_epsilon, measure_distances, recall_score
from ._audit import audit
from ._costs import index_bytes
from ._display import SweepDisplay
from ._routing import mean_reciprocal_rank, routing_ranks
from ._scorer import make_speed_scorer
from ._sweep import sweep

__all__ = [
    "SweepDisplay",
    "achieved_epsilon",
    "audit",
    "index_bytes",
    "make_speed_scorer",
    "mean_reciprocal_rank",
    "measure_distances",
    "recall_score",
    "routing_ranks",
    "sweep",
]
