"""Calibration that spares re-ranking: the rank of a true neighbour among the candidates.

A search that re-ranks that many candidates finds it, so one scan serves every effort.
"""

import numpy as np


def ranks_in(ranking: np.ndarray, wanted: np.ndarray, absent: int) -> np.ndarray:
    """Where each query's wanted rows first come in its ranking, counting from 1."""
    shifts = np.arange(len(wanted))[:, None] << 32
    keys, ranked = (wanted + shifts).ravel(), (ranking + shifts).ravel()
    order = np.argsort(keys)
    matches = order[np.searchsorted(keys[order[:-1]], ranked)]
    (hits,) = (keys[matches] == ranked).nonzero()
    ranks = np.full(len(keys), absent)
    np.minimum.at(ranks, matches[hits], hits % ranking.shape[1] + 1)
    return ranks.reshape(wanted.shape)
