from searchers import Entry

from sknnx.sparse import InvertedIndexSearcher

ENTRIES = [
    Entry("inverted-exact", InvertedIndexSearcher(), exact=True),
    Entry("inverted-pruned", InvertedIndexSearcher(target_recall=0.95), max_features=10),
]
