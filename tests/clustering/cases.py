from searchers import Entry

from sknnx import BruteSearcher, IVFSearcher
from sknnx.quantization import ProductQuantizer

ENTRIES = [
    Entry("ivf", IVFSearcher()),
    Entry("ivf-router", IVFSearcher(router=BruteSearcher(), n_assignments=3)),
    Entry(
        "ivf-quantized",
        IVFSearcher(quantizer=ProductQuantizer(12, n_bits=4), partition="multi-index"),
    ),
]
