#!/usr/bin/env bash
# One study as independent shards, merged once they have all ended:
#   job=$(sbatch --parsable --array=0-7 --gpus=1 scripts/slurm_array.sbatch STUDY.toml DIR 8)
#   sbatch --dependency=afterany:$job --wrap "torchdisc merge DIR"
# The last argument is the number of shards, so that --array=3,5 can redo just those.
# Without GPUs, set DEVICE=cpu.
#SBATCH --job-name=torchdisc
#SBATCH --ntasks=1
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

study=${1:?give the study file}
folder=${2:?give the output folder}
shards=${3:-$SLURM_ARRAY_TASK_COUNT}

export OMP_NUM_THREADS=${SLURM_CPUS_PER_TASK:-1}
# Since Slurm 22.05, srun does not inherit --cpus-per-task.
srun --cpus-per-task="$OMP_NUM_THREADS" torchdisc run "$study" --out "$folder" \
    --device "${DEVICE:-cuda}" --shard "$SLURM_ARRAY_TASK_ID/$shards"
