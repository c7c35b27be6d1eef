"""The manual's ``py`` blocks need the extra, so tests/test_docs.py leaves them to this."""

import re
from pathlib import Path

import pytest

from sknnx import AutoSearcher, NeighborGraph

PAGE = (Path(__file__).parents[2] / "doc/consumers.md").read_text(encoding="utf-8")
BLOCKS = {
    re.match(r"(?:from|import) (\w+)", code)[1]: code
    for code in re.findall(r"```py\n(.*?)```", PAGE, re.S)
}


@pytest.mark.filterwarnings("ignore::UserWarning:umap", "ignore:compatibility_layout")
@pytest.mark.parametrize("library", BLOCKS)
def test_the_code_runs(library, digits):
    pytest.importorskip(library)
    X, y = digits
    X, y = X[:200].astype("float32"), y[:200]
    names = {
        "X": X,
        "y": y,
        "AutoSearcher": AutoSearcher,
        "neighbors": NeighborGraph(X, 15),
    }
    exec(BLOCKS[library], names)
