#!/usr/bin/env bash
# Installs a wheel, and the git URL, into clean environments outside the checkout, and runs a case.
# A third gets the lowest versions that are declared.
# The first two get pip's current NumPy and a serial h5py. Needs only an MPI library and FFTW.
set -euo pipefail
repository=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

"$repository/.venv/bin/python" -m build --wheel --outdir dist "$repository" >/dev/null
for source in dist/parsim-*.whl "git+file://$repository"; do
    rm -rf venv out
    /usr/bin/python3 -m venv venv
    venv/bin/pip install --quiet "$source"
    venv/bin/parsim doctor
    mpirun --oversubscribe -n 2 venv/bin/parsim run eco-epidemic/example-2 -o out --set time.end=5
    venv/bin/parsim resume out --set time.end=10
    venv/bin/parsim plot out
    venv/bin/parsim check examples/island-epidemic
    venv/bin/parsim submit starter --dry-run | grep 'scontrol requeue'
    venv/bin/python -c 'import xarray; print(xarray.open_dataset("out/snapshots/000002.h5"))'
done

# The lowest versions that pyproject.toml declares must read maps and tables too. Those of
# mpi4py, mpi4py-fft and h5py no longer build with pip, but `make test` runs them on Debian 12.
rm -rf venv out
/usr/bin/python3 -m venv venv
sed -n '/^dependencies/,/^]/s/^ *"\(.*\)>=\(.*\)",$/\1==\2/p' "$repository/pyproject.toml" |
    grep -v '^mpi4py\|^h5py' >lowest.txt
venv/bin/pip install --quiet --constraint lowest.txt dist/parsim-*.whl pytest hypothesis
venv/bin/parsim doctor
mpirun --oversubscribe -n 2 venv/bin/parsim run eco-epidemic/example-2 -o out --set time.end=5
venv/bin/parsim plot out
venv/bin/parsim view out
venv/bin/pytest -q -p no:cacheprovider "$repository/tests/inputs" -m "not slow and not long and not exhaustive"
echo "all three installs work"
