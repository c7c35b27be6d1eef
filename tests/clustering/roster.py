from rosters import Entry

from sknnx import BruteSearcher, IVFSearcher

ENTRIES = [
    Entry("ivf", IVFSearcher()),
    Entry("ivf-router", IVFSearcher(router=BruteSearcher(), n_assignments=3)),
]
