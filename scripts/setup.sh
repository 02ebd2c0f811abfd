#!/usr/bin/env bash
# Installs parsim into .venv, on top of Debian's or Ubuntu's MPI, PETSc and parallel HDF5.
set -euo pipefail
cd "$(dirname "$0")/.."

packages=(openmpi-bin python3-venv python3-mpi4py python3-mpi4py-fft python3-petsc4py
    python3-petsc4py-real python3-h5py-mpi libpetsc-real-dev libopenblas0-serial
    python3-slepc4py python3-slepc4py-real libslepc-real-dev)
extras=()
if [[ ${1:-} == --dev ]]; then
    packages+=(slurmctld slurmd slurm-client munge ffmpeg iproute2 chromium chromium-driver)
    extras=(dev)
fi

if ! command -v apt-get >/dev/null; then
    cat >&2 <<END
This script needs apt-get. On other systems, install Python 3.11+, an MPI library and FFTW, then
    python3 -m venv .venv && .venv/bin/pip install . && .venv/bin/parsim doctor
or use conda with environment.yml. docs/install.md has the details. Missing here:
END
    for tool in python3 mpirun mpicc fftw-wisdom; do
        command -v "$tool" >/dev/null || echo "    $tool" >&2
    done
    exit 1
fi

missing=()
for package in "${packages[@]}"; do
    [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
        missing+=("$package")
done
if ((${#missing[@]})); then
    as_root=()
    ((EUID == 0)) || as_root=(sudo)
    echo "Installing ${missing[*]}"
    "${as_root[@]}" apt-get update -qq
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
fi

stamp=.venv/installed${1:+-dev}
if [[ $stamp -nt pyproject.toml && $stamp -nt $0 ]]; then
    exit 0
fi
/usr/bin/python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
    { echo "parsim needs Python 3.11 or later: Debian 12, Ubuntu 24.04, or conda." >&2; exit 1; }
/usr/bin/python3 -m venv --system-site-packages .venv

# The system's binaries need the system's NumPy. And pip does not know Debian's h5py by that name,
# so asking for h5py would hide the parallel build behind a serial one.
.venv/bin/python - "${extras[@]}" >.venv/requirements.txt <<'END'
import sys, tomllib, numpy
with open("pyproject.toml", "rb") as file:
    project = tomllib.load(file)["project"]
extras = [name for extra in sys.argv[1:] for name in project["optional-dependencies"][extra]]
print(f"numpy=={numpy.__version__}")
print(*(n for n in project["dependencies"] + extras if not n.startswith(("h5", "mpi4py"))), sep="\n")
END
.venv/bin/pip install --quiet --requirement .venv/requirements.txt
.venv/bin/pip install --quiet --no-deps h5netcdf --editable .
.venv/bin/python -m compileall -q parsim # as pip does for an install that is not editable
touch .venv/installed "$stamp"
