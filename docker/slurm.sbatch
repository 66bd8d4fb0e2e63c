#!/bin/bash
# An example that has NOT been run on a cluster. Adapt the resources and the environment.
#SBATCH --job-name=fxprecond
#SBATCH --nodes=1
#SBATCH --ntasks=8
#SBATCH --mem=32G
#SBATCH --time=01:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# Five minutes before the limit, each rank gets SIGTERM, and the model is saved as it stands.
#SBATCH --signal=TERM@300

# The wheels bring MPICH. With the cluster's own DOLFINx, load its modules instead, and use the
# --mpi option that the cluster recommends.
source .venv/bin/activate

# With --resume, the same script starts a run and carries it on after a requeue.
srun --mpi=pmi2 fxprecond reduce opus --tol 1e-3 --memory 16GB --resume -o opus.npz
status=$?

# 130 means interrupted and saved. --requeue only allows a requeue, so ask for one, up to 10 times.
if ((status == 130 && ${SLURM_RESTART_COUNT:-0} < 10)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
