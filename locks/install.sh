#!/usr/bin/env bash
# Usage: install.sh PYTHON FOLDER [cli]
# Sets keyctl up for a CI job, from this checkout and its locks. `bash FOLDER/module NAME` then runs
# a module, and with `cli`, FOLDER/cli/keyctl is the command. Nothing is built: keyctl runs from its
# source, and only wheels are taken. It uses pip, so that a runner's own index settings hold.
# Python runs with -I throughout, so that no file in a pull request can pose as a module.
set -euo pipefail
python=$(command -v "$1") folder=$2 source=$(cd "$(dirname "$0")/.." && pwd)

# On a self-hosted runner, that Python finds its shared library only through LD_LIBRARY_PATH.
# The launcher sets it, so that the job's later steps are not affected.
export LD_LIBRARY_PATH="$(dirname "$python")/../lib${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}"
export PIP_ROOT_USER_ACTION=ignore
"$python" -I -m venv --clear --without-pip "$folder"
site=$(echo "$folder"/lib/python3*/site-packages)
echo "$source" > "$site/keyctl.pth"
"$python" -I -m pip install --target "$site" --quiet --disable-pip-version-check --require-hashes \
  --only-binary :all: --no-deps --no-compile -r "$source/locks/base.txt" ${3:+-r "$source/locks/$3.txt"}
printf 'KEYCTL_PIP_PYTHON=%q LD_LIBRARY_PATH=%q exec %q -I -m "$@"\n' \
  "$python" "$LD_LIBRARY_PATH" "$folder/bin/python" > "$folder/module"
if [ -n "${3:-}" ]; then
  mkdir "$folder/cli"
  printf '#!/usr/bin/env bash\nexec bash %q reconciler "$@"\n' "$folder/module" > "$folder/cli/keyctl"
  chmod +x "$folder/cli/keyctl"
fi
