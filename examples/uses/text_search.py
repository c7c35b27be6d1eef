"""
Searching texts
===============

TF-IDF rows stay sparse from the vectorizer to the answer. The texts are the docstrings
of scikit-learn's estimators.
"""

from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.utils import all_estimators

from sknnx import InvertedIndexSearcher

names, texts = zip(*((name, kind.__doc__) for name, kind in all_estimators()), strict=True)
vectorizer = TfidfVectorizer(stop_words="english", sublinear_tf=True)
searcher = InvertedIndexSearcher(3, metric="cosine").fit(vectorizer.fit_transform(texts))

questions = ["fill in missing values", "detect outliers", "topics of documents"]
answers = searcher.kneighbors(vectorizer.transform(questions), return_distance=False)
for question, rows in zip(questions, answers, strict=True):
    print(f"{question}: {', '.join(names[row] for row in rows)}")

# %%
# Near-duplicates are the pairs within a small radius of each other.

pairs = searcher.radius_neighbors_graph(radius=0.08, mode="distance").tocoo()
for distance, first, second in sorted(zip(pairs.data, pairs.row, pairs.col, strict=True)):
    if first < second:
        print(f"{distance:.3f}  {names[first]} and {names[second]}")
