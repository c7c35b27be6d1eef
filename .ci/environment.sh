# Sourced by the scripts beside it. It enters the checkout and a fresh virtual environment,
# which is deleted at exit. PYTHON chooses the interpreter, and CC the compiler.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

venv=$(mktemp -d)
trap 'rm -rf "$venv"' EXIT
"${PYTHON:-python3}" -m venv "$venv"
export PATH="$venv/bin:$PATH"
unset PYTHONPATH

# Build and install the checkout. The arguments are those of requirements.py.
install_sknnx() {
    python .ci/requirements.py "$@" >"$venv/requirements.txt"
    # Installing the dependencies takes one core, so it goes beside the build.
    pip install --quiet --only-binary :all: -r "$venv/requirements.txt" &
    local dependencies=$!
    # In the checkout, setuptools would reuse what another compiler or other flags built.
    mkdir "$venv/source"
    git ls-files -z --cached --others --exclude-standard |
        tar --create --null --ignore-failed-read --files-from - |
        tar --extract --directory "$venv/source"
    pip wheel --quiet --no-deps --wheel-dir "$venv/wheels" "$venv/source"
    wait $dependencies
    pip install --quiet --no-index "$venv"/wheels/*.whl
}
