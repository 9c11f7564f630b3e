#!/usr/bin/env bash
# dswitch itself as a Slurm job, which is requeued and resumed until the run ends. After the script's name,
# give a solve or sweep command that has a store. From a folder that the compute nodes can see:
#     sbatch deploy/driver.sbatch solve paper -o paper.zarr --cluster deploy/slurm.toml
# Without --cluster, the run uses this job's own cores. Flags of sbatch, such as --time, override these:
#SBATCH --job-name=dswitch-driver
#SBATCH --time=04:00:00
#SBATCH --cpus-per-task=1
#SBATCH --mem=4G
#SBATCH --output=dswitch-driver-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
# Two minutes before the walltime, Slurm warns this script:
#SBATCH --signal=B:USR1@120
set -u

most_restarts=${DSWITCH_MOST_RESTARTS:-20}
restarts=${SLURM_RESTART_COUNT:-0}

words=() has_store=false
for word in "$@"; do
    case $word in
        -o* | --output | --output=*) has_store=true ;;
        --overwrite) if ((restarts > 0)); then continue; fi ;; # it would start afresh each time
    esac
    words+=("$word")
done
if ! $has_store; then
    echo "driver: give the command a store, with -o. Without one, a requeued run cannot resume." >&2
    exit 2
fi

dswitch "${words[@]}" &
run=$!
out_of_time=false
trap 'out_of_time=true; kill -TERM "$run"' USR1
# On scancel or pre-emption, let dswitch cancel its workers' jobs. Slurm itself requeues a pre-empted job.
trap 'kill -TERM "$run"' TERM
# A signal ends `wait` early.
while kill -0 "$run" 2>/dev/null; do wait "$run"; done
wait "$run"
status=$?

# Status 1 is a fault of the cluster or the storage, which may pass. Status 2 is bad input, which will not.
if ((status == 1)) || { $out_of_time && ((status > 128)); }; then
    if ((restarts < most_restarts)); then
        echo "driver: requeueing, to resume from the last checkpoint." >&2
        scontrol requeue "$SLURM_JOB_ID"
    else
        echo "driver: giving up after $restarts restarts. Submit the same command to resume." >&2
    fi
fi
exit "$status"
