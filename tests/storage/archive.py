"""Stored estimators with their answers: one archive for each format version.

    python tests/storage/archive.py [--replace]

adds the cases that the current version's archive lacks. What a release has shipped must
stay as it is, so use --replace only on a version that is not released yet.
"""

import argparse
import io
import pickle
import tarfile
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
import scipy.sparse as sp
from sklearn.base import clone, is_classifier

import sknnx
from sknnx import hashing, reductions
from sknnx._core.versioning import FORMAT_VERSION
from sknnx.base import _dynamic
from sknnx.distributed import ShardedSearcher

FOLDER = Path(__file__).with_name("stored")
CURRENT = FOLDER / f"format-{FORMAT_VERSION}.tar.xz"
N_FITTED = 96


def small(kind, **params):
    return kind(2, n_bits=4, random_state=0, **params)


SEARCHERS = {
    "auto": sknnx.AutoSearcher(),
    "brute": sknnx.BruteSearcher(),
    "kd-tree": sknnx.KDTreeSearcher(),
    "ball-tree": sknnx.BallTreeSearcher(),
    "vp-tree": sknnx.VPTreeSearcher(),
    "cover-tree": sknnx.CoverTreeSearcher(),
    "rp-forest": sknnx.RPForestSearcher(n_trees=3),
    "spill-tree": sknnx.SpillTreeSearcher(n_trees=2),
    "lsh": sknnx.LSHSearcher(n_tables=4),
    "delaunay-plane": sknnx.DelaunaySearcher(),
    "knn-graph": sknnx.KNNGraphSearcher(),
    "nsw": sknnx.NSWSearcher(),
    "hnsw": sknnx.HNSWSearcher(),
    "vamana": sknnx.VamanaSearcher(),
    "ivf": sknnx.IVFSearcher(),
    "ivf-quantized": sknnx.IVFSearcher(quantizer=small(sknnx.ProductQuantizer)),
    "compressed": sknnx.CompressedSearcher(encoder=small(sknnx.ProductQuantizer)),
    "wedge": sknnx.WedgeSamplingSearcher(),
    "bounded-me": sknnx.BoundedMESearcher(),
    "inverted-sparse": sknnx.InvertedIndexSearcher(),
    "sharded": ShardedSearcher(sknnx.BruteSearcher(), n_shards=2),
}
LEARNERS = {
    "classifier": sknnx.KNeighborsClassifier(searcher=sknnx.IVFSearcher()),
    "regressor": sknnx.KNeighborsRegressor(weights="distance"),
}
# A name's last words choose the input ("sparse", "plane", "wide", "long", "gaps") and what
# follows the fit ("updated", "buffered").
CASES = {
    **SEARCHERS,
    **LEARNERS,
    **{f"{name}-updated": case for name, case in (SEARCHERS | LEARNERS).items()},
    **{f"{name}-buffered": case for name, case in SEARCHERS.items()},
    "classifier-cv": sknnx.KNeighborsClassifierCV(),
    "regressor-cv": sknnx.KNeighborsRegressorCV(cv=3),
    "radius-classifier": sknnx.RadiusNeighborsClassifier(
        3.0, outlier_label="most_frequent"
    ),
    "radius-regressor": sknnx.RadiusNeighborsRegressor(5.0, weights="distance"),
    "nearest-neighbors": sknnx.NearestNeighbors(),
    "k-neighbors-transformer": sknnx.KNeighborsTransformer(),
    "radius-transformer": sknnx.RadiusNeighborsTransformer(radius=3.0),
    "local-outlier-factor": sknnx.LocalOutlierFactor(novelty=True),
    "dbscan": sknnx.DBSCAN(2.5),
    "imputer-gaps": sknnx.KNNImputer(add_indicator=True),
    "auto-without-memory": sknnx.AutoSearcher(max_index_bytes=0),
    "rp-forest-wide": sknnx.RPForestSearcher(n_trees=3),
    "lsh-wide": sknnx.LSHSearcher(n_tables=4),
    "brute-sparse": sknnx.BruteSearcher(metric="cosine"),
    "brute-manhattan": sknnx.BruteSearcher(metric="manhattan"),
    "vamana-inner-product": sknnx.VamanaSearcher(metric="inner_product"),
    "vamana-long": sknnx.VamanaSearcher(),
    "lsh-cosine": sknnx.LSHSearcher(n_tables=4, metric="cosine"),
    "ivf-cosine-router": sknnx.IVFSearcher(metric="cosine", router=sknnx.HNSWSearcher()),
    "ivf-wide": sknnx.IVFSearcher(),
    "ivf-wide-cosine": sknnx.IVFSearcher(metric="cosine"),
    "ivf-multi-index": sknnx.IVFSearcher(partition="multi-index"),
    "ivf-sparse": sknnx.IVFSearcher(metric="inner_product"),
    "inverted-pruned-sparse": sknnx.InvertedIndexSearcher(target_recall=0.95),
    "compressed-sketch": sknnx.CompressedSearcher(encoder=sknnx.JLSketch(6)),
    "compressed-codes-alone": sknnx.CompressedSearcher(
        encoder=sknnx.ScalarQuantizer(), keep_vectors=False, target_recall=0.5
    ),
    "vector-quantizer": sknnx.VectorQuantizer(n_bits=4),
    "scalar-quantizer": sknnx.ScalarQuantizer(),
    "product-quantizer": small(sknnx.ProductQuantizer),
    "optimized-product-quantizer": small(sknnx.OptimizedProductQuantizer, max_iter=3),
    "residual-quantizer": small(sknnx.ResidualQuantizer),
    "additive-quantizer": small(sknnx.AdditiveQuantizer),
    "score-aware-quantizer": small(sknnx.ScoreAwareQuantizer),
    "rabit-quantizer": sknnx.RaBitQuantizer(),
    "jl-sketch": sknnx.JLSketch(6),
    "asymmetric-sketch-sparse": sknnx.AsymmetricSketch(4),
    "threshold-sketch-sparse": sknnx.ThresholdSamplingSketch(4),
    "bit-sampling-hash": sknnx.BitSamplingHash(8),
    "hyperplane-hash": sknnx.HyperplaneHash(8),
    "cross-polytope-hash": sknnx.CrossPolytopeHash(4),
    "p-stable-hash": sknnx.PStableHash(8),
    "min-hash-sparse": sknnx.MinHash(8),
    "point-locator": hashing.PointLocator(),
    "radius-ladder": hashing.RadiusLadder(3.0, n_repeats=1),
    "cosine-to-inner-product": reductions.CosineToInnerProduct(),
    "euclidean-to-inner-product": reductions.EuclideanToInnerProduct(),
    "inner-product-to-euclidean": reductions.InnerProductToEuclidean(),
    "inner-product-to-euclidean-sparse": reductions.InnerProductToSparseEuclidean(),
}


def inputs(name):
    """Rows and queries, from a generator whose stream NumPy has frozen."""
    points = np.random.RandomState(0).randint(-999, 1000, (N_FITTED + 32, 8))
    points = (points / 512).astype(np.float32)
    if "wide" in name.split("-"):  # Enough rows and features for heads, and byte-valued.
        random = np.random.RandomState(0)
        points = random.randint(-3, 4, (352, 6)) @ random.randint(-3, 4, (6, 64))
    if "long" in name.split("-"):  # Byte-valued, and enough features for graphs to use it.
        points = np.tile(points.round(), 32)
    if "plane" in name.split("-"):
        points = points[:, :2].copy()
    if "gaps" in name.split("-"):
        points[points > 1.5] = np.nan
    if "sparse" in name.split("-"):
        points = sp.csr_array(points * (points > -0.5))
    return points[:-16], points[-16:]


def targets(estimator, n):
    numbers = np.arange(n) % 3
    return np.array(["a", "b", "é"])[numbers] if is_classifier(estimator) else numbers / 2


def fit(name):
    estimator, (X, _) = clone(CASES[name]), inputs(name)
    estimator.set_params(**{key: 0 for key in estimator.get_params() if "random_st" in key})
    y = targets(estimator, X.shape[0])
    estimator.fit(X[:-16], y[:-16])
    if name.endswith("-updated"):
        estimator.partial_fit(X[N_FITTED:-8], y[N_FITTED:-8])
        if hasattr(estimator, "remove"):
            estimator.remove([1, 50, N_FITTED + 1])
        estimator.partial_fit(X[-8:-7], y[-8:-7])
    if name.endswith("-buffered"):
        # A small index would take these at once; a large one lets them wait like this.
        with patch.multiple(_dynamic, _ALWAYS_UPDATED=0, _FRACTION_TO_UPDATE=1 / 8):
            estimator.partial_fit(X[N_FITTED:-10]).remove([1, 50, N_FITTED + 1])
    return estimator


def answers(estimator, name):
    X, Q = inputs(name)
    found = {}
    if hasattr(estimator, "kneighbors"):
        found["distances"], found["indices"] = estimator.kneighbors(Q)
    elif hasattr(estimator, "transform"):
        found["transform"] = estimator.transform(X[:N_FITTED])[:16]
    if hasattr(estimator, "labels_"):
        found["labels"] = estimator.labels_
    if hasattr(estimator, "estimate_distances"):
        found["estimates"] = estimator.estimate_distances(Q, estimator.transform(X[:8]))
    for method in ("predict", "transform_queries"):
        if hasattr(estimator, method):
            found[method] = getattr(estimator, method)(Q)
    return {key: a.toarray() if sp.issparse(a) else a for key, a in found.items()}


def read(path):
    if not path.exists():
        return {}
    with tarfile.open(path) as archive:
        return {member.name: archive.extractfile(member).read() for member in archive}


def store(name):
    estimator, expected = fit(name), io.BytesIO()
    np.savez(expected, **answers(estimator, name))
    with TemporaryDirectory() as folder:
        sknnx.save(estimator, path := Path(folder, name))
        return {
            f"{name}.sknnx": path.read_bytes(),
            # NumPy 1.26 cannot read the arrays that NumPy 2 writes under protocol 5.
            f"{name}.pickle": pickle.dumps(estimator, protocol=4),
            f"{name}.npz": expected.getvalue(),
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replace", action="store_true", help="make every case afresh")
    members = {} if parser.parse_args().replace else read(CURRENT)
    for name in CASES:
        if f"{name}.npz" not in members:
            members |= store(name)
    FOLDER.mkdir(exist_ok=True)
    with tarfile.open(CURRENT, "w:xz") as archive:
        for name, content in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    print(f"{CURRENT}: {len(members) // 3} cases, {CURRENT.stat().st_size:,} bytes")


if __name__ == "__main__":
    main()
