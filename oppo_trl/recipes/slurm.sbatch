#!/bin/bash
# A Slurm job that saves before its time limit, requeues itself and resumes.
# It takes the flags of `oppo-trl train`. Submit it from the environment that has oppo-trl, on a shared disk:
#   sbatch slurm.sbatch --config qwen3_4b_8x80gb
#SBATCH --job-name=oppo
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=8
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
# The warning must leave time for one whole step and a save. A short job gets at most half of its time for that.
#SBATCH --signal=B:USR1@1800

nodes=$SLURM_JOB_NUM_NODES
head=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | head -n 1)

# As --kill-on-bad-exit: when one node fails, the others would wait for it until the time limit.
export SLURM_KILL_BAD_EXIT=1
# Training makes this file when it saves a checkpoint.
export OPPO_TRL_PROGRESS_FILE=$PWD/.oppo-progress-$SLURM_JOB_ID
rm -f "$OPPO_TRL_PROGRESS_FILE"
trap 'rm -f "$OPPO_TRL_PROGRESS_FILE"' EXIT
trap 'warned=1' USR1

# Each node's own shell fills in its rank. A flag that you give comes later, and wins.
srun bash -c 'exec oppo-trl train --machine_rank "$SLURM_NODEID" "$@"' train \
    --accelerate_config multi_node --num_machines "$nodes" --num_processes $((nodes * ${SLURM_GPUS_ON_NODE:-1})) \
    --main_process_ip "$head" "$@" &
training=$!

while kill -0 "$training" 2>/dev/null && [[ -z $out_of_time ]]; do
    sleep 1
    [[ -n $warned ]] || continue
    end=${end:-$(SLURM_TIME_FORMAT=%s squeue --noheader --jobs "$SLURM_JOB_ID" --format %e)}
    [[ $end =~ ^[0-9]+$ ]] || end=0
    if ((end - $(date +%s) <= SECONDS)); then
        out_of_time=1
        scancel --signal=TERM "$SLURM_JOB_ID" # without --batch or --full, it spares this script
    fi
done
trap '' USR1
wait "$training"
status=$?

# Only the time limit requeues, and only after progress: a crash, or a job too short for one step, would repeat itself.
# Slurm itself requeues a job that is preempted or loses a node.
if [[ -z $out_of_time ]] || ((status == 0)); then
    exit "$status"
elif [[ -e $OPPO_TRL_PROGRESS_FILE ]]; then
    scontrol requeue "$SLURM_JOB_ID"
else
    echo "The time ran out before any step was saved, so the job is not requeued. Raise --time." >&2
    exit "$status"
fi
