# nbodykit and this plugin, from conda-forge and pip alone. From the top of a clone:
#     conda env create -f environment.yml
# mamba and micromamba take it too. scripts/check_conda makes it, and tests it on two ranks.
name: beyondyamamoto
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.11
  - openmpi
  - mpi4py
  - corrfunc
  - astropy-base
  - dask-core
  - ducc0
  - fitsio
  - h5py
  - hdf5plugin
  - matplotlib-base
  - numba
  - pandas<3
  - psutil
  - pyarrow
  - scipy
  - threadpoolctl
  # conda-forge lacks nbodykit and six of its dependencies, so pip compiles them with these.
  - c-compiler
  - cxx-compiler
  - make
  - pip
  - pip:
      # These two would download C source from GitHub as they compile. Here they take it from pip's index.
      - ./scripts/stack/pfft-python
      - ./scripts/stack/classylss
      - nbodykit==0.3.16
      - .
