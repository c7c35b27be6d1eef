from rosters import Entry

from sknnx.sparse import InvertedIndexSearcher

ENTRIES = [
    Entry("inverted-exact", InvertedIndexSearcher(bound_percent=100), exact=True),
    Entry("inverted-pruned", InvertedIndexSearcher(target_recall=0.95)),
]
