# nbodykit from its own conda packages, and this plugin. From the top of a clone:
#     conda env create -f environment.yml
# This file has not been run. Its names and versions were checked against the recipes of the bccp
# channel, and the same releases are tested, built from source, by scripts/check_oldest.
name: beyondyamamoto
channels:
  - bccp
  - defaults
dependencies:
  - python=3.8
  - nbodykit=0.3.15
  - numpy>=1.21,<1.24  # nbodykit 0.3.15 and its Corrfunc use aliases that numpy 1.24 removed
  - numba>=0.55
  - h5py>=3.1
  - fitsio
  - matplotlib>=3.3.4
  - psutil
  - pyarrow
  - threadpoolctl
  - pip
  - pip:
      - .  # and hdf5plugin, and ducc0, which pip compiles with the system's C++ compiler
