#!/bin/sh
# Make .venv-eval: the evaluation's environments, on top of an environment that has this project
# with its extra `local`. That one is read, never changed. Needs Python 3.11, make and a C++ compiler.
#
# Usage: benchmarks/evaluation/setup.sh [PYTHON [FOLDER]]
set -eu
cd "$(dirname "$0")/../.."
base=${1:-.venv/bin/python}
folder=${2:-.venv-eval}
site='import site; print(site.getsitepackages()[0])'

"$base" -m venv "$folder"
echo "import site; site.addsitedir('$("$base" -c "$site")')" \
    > "$("$folder/bin/python" -c "$site")/base.pth"

# The planner's build script calls `python`, and asks for -g -O3, which is slow to compile.
bin=$(cd "$folder/bin" && pwd)
printf '#!/bin/sh\nexec "$@" -g0 -O1\n' > "$bin/compile-quickly"
chmod +x "$bin/compile-quickly"
export PATH="$bin:$PATH" CMAKE_CXX_COMPILER_LAUNCHER="$bin/compile-quickly"
python -m pip install --quiet --no-compile --no-deps -r benchmarks/evaluation/requirements.txt
python -m pip install --quiet --no-compile --no-warn-conflicts \
    astor colorama docstring-parser igraph jsonschema 'mcp<2' neo4j pandas pillow psutil \
    scikit-learn scipy
