"""Descriptions that the quantizers' docstrings share."""

from .._core.utils.docs import DocstringFiller

_ENTRIES = {
    "subspaces": """
        n_codebooks : int, default=8
            The number of subspaces, at most that of the features. Any will do.""",
    "summands": """
        n_codebooks : int, default=8
            The number of codewords that add up to a vector.""",
    "n_bits": """
        n_bits : int, default=8
            The bits of an index, from 1 to 8: a codebook has ``2**n_bits`` codewords.
            Searchers scan 4 bits fastest.""",
    "beam_width": """
        beam_width : int, default=12
            The partial codes that encoding keeps from one codebook to the next. 1 is
            greedy. It can be changed after `fit`.""",
    "max_samples": """
        max_samples : int or "auto", default="auto"
            The most rows to learn from. "auto" is 256 a codeword, from 8,192 to
            524,288.""",
    "random_state": """
        random_state : int, RandomState, Generator or None, default=None
            Fixes the result, whatever ``n_jobs`` is.""",
    "n_jobs": """
        n_jobs : int or None, default=-1
            Threads. -1 is every core that the process may use.""",
    "learned": """
        codebooks_ : list of ndarray of shape (2**n_bits, n_coordinates)
            The codewords. A code's are joined, or added if each has every coordinate.
        components_ : ndarray of shape (n_features_in_, n_features_in_) or None
            The matrix that then takes them back to the features, if any is needed.
        n_codebooks_ : int
            The number of codebooks.
        loss_curve_ : ndarray
            The mean loss on the sample, at the start and after each round.
        n_iter_ : int
            The number of rounds.""",
    "features": """
        n_features_in_ : int
            The number of features.
        feature_names_in_ : ndarray of shape (n_features_in_,)
            Their names, if X had any.""",
}

fill_docstring = DocstringFiller(_ENTRIES)
