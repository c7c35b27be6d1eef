"""
Quick start
===========

Classify handwritten digits with approximate neighbours, tuned by a grid search.

The digits (Alpaydin and Kaynak, UCI) come with scikit-learn: nothing is downloaded.
"""

from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.pipeline import Pipeline

from sknnx import IVFSearcher, KNeighborsClassifier

X, y = load_digits(return_X_y=True)
X_train, X_test, y_train, y_test = train_test_split(X, y, stratify=y, random_state=0)

pipeline = Pipeline(
    [
        ("pca", PCA(32, random_state=0)),
        ("knn", KNeighborsClassifier(searcher=IVFSearcher(random_state=0))),
    ]
)
grid = {"knn__n_neighbors": [1, 5, 15], "knn__searcher__target_recall": [0.9, 0.99]}
search = GridSearchCV(pipeline, grid).fit(X_train, y_train)

best = search.best_estimator_
searcher = best["knn"].searcher_
print(f"best parameters: {search.best_params_}")
print(f"lists probed: {searcher.n_probes_} of {searcher.n_clusters_}")
print(f"accuracy: {best.score(X_test, y_test):.3f}")
print(f"recall: {searcher.score(best['pca'].transform(X_test)):.3f}")
