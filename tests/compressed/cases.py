from searchers import Entry

from sknnx.compressed import CompressedSearcher

ENTRIES = [Entry("compressed", CompressedSearcher())]
