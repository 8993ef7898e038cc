#!/usr/bin/env bash
# P_l(k) of 2048 Patchy mocks: 32 groups of 4 ranks, one mock each at a time.
# If the job runs out of time, submit it again: it skips the mocks that are done.
# Add --dry-run to the command on a login node to see the memory that --mem-per-cpu must cover.
#SBATCH --job-name=multipoles
#SBATCH --ntasks=128
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=4G
#SBATCH --time=01:00:00
#SBATCH --output=multipoles-%j.log

# If srun's default does not suit your MPI, add --mpi=pmix for Open MPI, or --mpi=pmi2 for MPICH.
# Load your site's MPI and the environment that has nbodykit and beyondyamamoto here.

srun --kill-on-bad-exit=1 beyondyamamoto power \
    --data mocks/Patchy-Mocks-DR12NGC-COMPSAM_V6C_*.dat --names ra,dec,z,mass,nbar,bias,veto,fibre \
    --randoms Patchy-Mocks-Randoms-DR12NGC-COMPSAM_V6C_x50.dat --randoms-names ra,dec,z,nbar,bias,veto,fibre \
    --weight 'veto * fibre' --p0 1e4 --zmin 0.2 --zmax 0.5 --omega-m 0.31 \
    --cellsize 10 --kmin 0.01 --kmax 0.251 --dk 0.01 \
    --group-size 4 --output results
