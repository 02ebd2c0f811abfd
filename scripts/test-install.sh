#!/usr/bin/env bash
# Installs a wheel, and the git URL, into clean environments outside the checkout, and runs a case.
# These get pip's current NumPy and a serial h5py. Needs only an MPI library and FFTW.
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
echo "both installs work"
