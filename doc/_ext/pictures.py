"""Join the pages to the gallery, while they stay plain Markdown that reads well unbuilt.

``examples/methods/NAME.py`` draws the picture of ``NAME.md``, which goes under the page's
first paragraph. A link to an example's source becomes one to its page in the gallery.
"""

import ast
import re
from pathlib import Path

from sphinx.application import Sphinx

FIGURE = """
:::{{figure}} gallery/methods/images/sphx_glr_{name}_001.png
:alt: {title}

[{title}](gallery/methods/{name}.rst). {caption}
:::

"""


def illustrate(app: Sphinx, name: str, source: list[str]) -> None:
    examples = Path(app.srcdir).parent / "examples"
    source[0] = re.sub(
        r"\]\(\.\./examples/(?!benchmarks/)([\w/]+)\.py\)", r"](gallery/\1.rst)", source[0]
    )
    script = examples / "methods" / f"{name}.py"
    if script.exists():
        docstring = ast.get_docstring(ast.parse(script.read_text(encoding="utf-8")))
        heading, caption = docstring.split("\n\n")[:2]
        figure = FIGURE.format(name=name, title=heading.splitlines()[0], caption=caption)
        end = re.search(r"\n\n[^#].*?\n\n", source[0], re.S).end()
        source[0] = source[0][:end] + figure + source[0][end:]


def setup(app: Sphinx) -> dict[str, bool]:
    app.connect("source-read", illustrate)
    return {"parallel_read_safe": True}
