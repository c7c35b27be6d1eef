from searchers import Entry

from sknnx.compressed import CompressedSearcher
from sknnx.sketching import JLSketch

# The other sketches reach the searcher by the same path: see test_contract.py.
ENTRIES = [Entry("jl-sketch", CompressedSearcher(encoder=JLSketch(32)))]
