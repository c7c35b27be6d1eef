from searchers import Entry

from sknnx.sampling import BoundedMESearcher, WedgeSamplingSearcher

ENTRIES = [
    Entry("wedge", WedgeSamplingSearcher()),
    Entry("bounded-me", BoundedMESearcher()),
]
