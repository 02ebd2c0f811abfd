# conda env create -f environment.yml && conda activate parsim && pip install --no-deps .
name: parsim
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - openmpi
  - mpi4py>=3.1.4
  - mpi4py-fft>=2.0.4
  - h5py>=3.7=mpi_openmpi_*
  - petsc=*=*real*
  - petsc4py
  - slepc4py
  - affine>=3
  - ducc0>=0.34
  - emcee>=3.1.5
  - h5netcdf
  - loky>=3.4
  - matplotlib-base>=3.7
  - numba>=0.60
  - numpy>=1.24
  - openpyxl>=3.1
  - pillow
  - plotly>=6
  - scipy>=1.10
  - sympy>=1.12
  - threadpoolctl
  - netcdf4
  - pyogrio
  - pyproj>=3.6
  - rasterio>=1.3.9
  - shapely>=2
  - tomli-w
  - xarray
  - ffmpeg
  - pip
