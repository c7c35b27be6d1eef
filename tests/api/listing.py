"""Everything public, a line each. To record a release:

python tests/api/listing.py > tests/api/release-VERSION.txt
"""

import inspect
from importlib import import_module
from pkgutil import iter_modules

import sknnx


def signature(function):
    """Names, kinds and defaults, without annotations."""
    parameters = inspect.signature(function).parameters.values()
    return inspect.Signature([p.replace(annotation=p.empty) for p in parameters])


def members(kind):
    """Those that sknnx defines."""
    for base in kind.__mro__:
        if base.__module__.startswith("sknnx"):
            yield from (name for name in vars(base) if name[0] != "_")


def listing():
    """From each public path to its signature, or to None if it has none."""
    names = [found.name for found in iter_modules(sknnx.__path__, "sknnx.")]
    modules = [sknnx, *(import_module(name) for name in names if "._" not in name)]
    public, described = {}, set()
    for module in modules:
        for name in module.__all__:
            path, member = f"{module.__name__}.{name}", getattr(module, name)
            public[path] = signature(member) if callable(member) else None
            if inspect.isclass(member) and member not in described:
                described.add(member)
                public |= {f"{path}.{key}": value for key, value in attributes(member)}
    return public


def attributes(kind):
    for name in sorted(set(members(kind))):
        member = getattr(kind, name, None)
        if not name.endswith("_request"):  # scikit-learn writes those.
            yield name, signature(member) if inspect.isfunction(member) else None


if __name__ == "__main__":
    for path, call in listing().items():
        print(f"{path}{call or ''}")
