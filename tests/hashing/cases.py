from searchers import Entry

from sknnx.hashing import LSHSearcher

ENTRIES = [Entry("lsh", LSHSearcher(n_tables=12))]
