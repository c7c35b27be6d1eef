from searchers import Entry

from sknnx import AutoSearcher, BruteSearcher

ENTRIES = [
    Entry("brute", BruteSearcher(), exact=True),
    Entry("auto", AutoSearcher(), exact=True),  # The suite's data is cheap to scan.
]
