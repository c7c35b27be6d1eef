import numpy as np
import pytest
from oracle import manifold

from sknnx import IVFSearcher
from sknnx.distributed import ShardedSearcher
from sknnx.evaluation import index_bytes, sweep


def test_a_sweep_reaches_the_shards_and_claims_no_counts(client):
    X, Q = manifold(1500, 16, n_queries=100)
    nested = IVFSearcher(10, random_state=0)
    before = nested.get_params()
    with ShardedSearcher(nested, client).fit(X) as sharded:
        results = sweep(sharded, Q, param_range=[0.5, 1], n_repeats=1)
        assert results.recall[0] < results.recall[1] == 1
        assert np.isnan([results.distance_evaluations, results.index_bytes]).all()
        assert sweep(sharded, Q, param_name="n_probes", param_range=[1]).recall < 0.95
        assert sharded.searcher.get_params() == before
        with pytest.raises(ValueError, match="other processes"):
            index_bytes(sharded)
