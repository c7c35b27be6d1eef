"""scikit-learn's installed tests, run in place with our classes swapped in.

One may fail only for a private attribute, a message's wording, or because we answer where
scikit-learn refuses or warns.
"""

import os
import re
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import sknnx

MODULES = [
    "neighbors.tests.test_neighbors",
    "neighbors.tests.test_neighbors_pipeline",
    "neighbors.tests.test_graph",
    "neighbors.tests.test_lof",
    "cluster.tests.test_dbscan",
    "impute.tests.test_knn",
]
PRIVATE = r"has no attribute '_\w+'"
WORDING = "Regex pattern did not match"
ANSWERED = "DID NOT (RAISE|WARN)"
EXCUSED = {
    "test_auto_algorithm": PRIVATE,
    "test_lof": PRIVATE,
    "test_KNeighborsClassifier_raise_on_all_zero_weights": WORDING,
    "test_lof_error_n_neighbors_too_large": WORDING,
    "test_nearest_neighbors_validate_params": WORDING,
    "test_neighbors_validate_parameters": WORDING,
    "test_kneighbors_regressor_sparse": ANSWERED,  # A graph in DOK or BSR form.
    "test_neighbors_metrics": ANSWERED,  # A tree is named, and the metric has none.
    "test_neighbors_minkowski_semimetric_algo_error": ANSWERED,
    "test_neighbors_minkowski_semimetric_algo_warn": ANSWERED,
    "test_precomputed_sparse_invalid": ANSWERED,  # A row does not store itself.
    "test_predict_sparse_ball_kd_tree": ANSWERED,
    "test_radius_neighbors_sort_results": ANSWERED,  # Sorted, but without distances.
}


def test_scikit_learns_own_tests(tmp_path):
    report = tmp_path / "report.xml"
    paths = Path(sknnx.__path__[0]).parent, Path(__file__).parents[1]
    command = [sys.executable, "-m", "pytest", "-p", "learners.swap_in", "--tb=no"]
    command += [f"--junitxml={report}", "--pyargs", *(f"sklearn.{m}" for m in MODULES)]
    settings = {"PYTHONPATH": os.pathsep.join(map(str, paths)), "OMP_NUM_THREADS": "1"}
    subprocess.run(command, cwd=tmp_path, env=os.environ | settings, check=False)

    cases = list(ElementTree.parse(report).iter("testcase"))
    failures = [
        (case.get("name"), failure.get("message"))
        for case in cases
        for failure in (*case.iter("failure"), *case.iter("error"))
    ]
    assert sum(len(case) == 0 for case in cases) > 300  # So many passed,
    assert failures  # and not with scikit-learn's classes.
    assert not [
        (name, message)
        for name, message in failures
        if not re.search(EXCUSED.get(name.partition("[")[0], "(?!)"), message)
    ]
