# The conda route: conda env create -f environment.yml, from the top of the checkout. CI does not exercise it.
# pip compiles nbodykit against conda's MPI and GSL; two of its dependencies download source from GitHub as they build.
name: beyondyamamoto
channels:
  - conda-forge
dependencies:
  - python=3.11
  - c-compiler
  - cxx-compiler
  - fortran-compiler
  - make
  - gsl
  - openmpi
  - mpi4py>=4.1,<5
  - pip
  - pip:
      - .
