#!/usr/bin/env bash
# One study on several nodes, with one rank per GPU:
#   sbatch --nodes=2 --gpus-per-node=4 scripts/slurm_nodes.sbatch STUDY.toml DIR
# Submit it with torchdisc's environment active. Without GPUs, set RANKS_PER_NODE and DEVICE=cpu.
#SBATCH --job-name=torchdisc
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

study=${1:?give the study file}
folder=${2:?give the output folder, on a file system that all nodes share}
head_node=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p)
port=$((20000 + SLURM_JOB_ID % 10000))

# Slurm signals torchrun as well as the ranks, and by default SIGUSR1 kills it under them.
# This is --signals-to-handle, as a variable so that a torchrun without the option still starts.
export PET_SIGNALS_TO_HANDLE=SIGTERM,SIGINT,SIGHUP,SIGQUIT,SIGUSR1

# After pre-emption or the time limit, the same command carries on from the finished units.
# shellcheck disable=SC2016  # SLURM_NODEID is to be expanded on each node.
srun --kill-on-bad-exit bash -c 'exec torchrun --node-rank="$SLURM_NODEID" "$@"' torchrun \
    --nnodes="$SLURM_JOB_NUM_NODES" --nproc-per-node="${RANKS_PER_NODE:-gpu}" \
    --master-addr="${MASTER_ADDR:-$head_node}" --master-port="$port" \
    -m torchdisc run "$study" --out "$folder" --device "${DEVICE:-cuda}"
