from searchers import Entry

from sknnx import trees

ENTRIES = [
    Entry("kd-tree", trees.KDTreeSearcher(), exact=True),
    Entry("ball-tree", trees.BallTreeSearcher(), exact=True),
    Entry("vp-tree", trees.VPTreeSearcher(), exact=True),
    Entry("cover-tree", trees.CoverTreeSearcher(), exact=True),
    Entry("rp-forest", trees.RPForestSearcher()),
    Entry("spill-tree", trees.SpillTreeSearcher(n_trees=3, directions="principal")),
]
