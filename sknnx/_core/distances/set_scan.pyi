from numpy import ndarray

from ..ranking.collectors import Collector

BLOCK_ROWS: int

def members_of(packed: ndarray) -> tuple[ndarray, ndarray]: ...
def fill_blocks(starts: ndarray, members: ndarray, blocks: ndarray) -> None: ...
def scan_blocks(
    blocks: ndarray,
    rows: ndarray,
    sizes: ndarray,
    queries: tuple[ndarray, ndarray],
    n_bits: int,
    collector: Collector,
) -> None: ...
def scan_postings(
    lists: tuple[ndarray, ndarray],
    sizes: ndarray,
    queries: tuple[ndarray, ndarray],
    n_bits: int,
    collector: Collector,
) -> None: ...
