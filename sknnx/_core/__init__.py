"""What every searcher shares: distances, top-k, the code scan, k-means and threads."""

from importlib.util import find_spec

if find_spec(f"{__name__}.simd") is None:
    raise ImportError(
        f"{__path__[0]} has no compiled modules: a source checkout is shadowing the "
        "installed sknnx. Run Python from another folder, or use `pip install -e .`."
    )
