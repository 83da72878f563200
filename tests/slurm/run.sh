#!/bin/bash
# Run the scripts of docs/hpc.md under a real Slurm, on a small region. It takes a few minutes.
#
#     apt-get install munge slurmctld slurmd slurm-client iproute2
#     PATH="$PWD/.venv/bin:$PATH" tests/slurm/run.sh        as root
#
# The daemons live in namespaces of their own, whose only network is loopback, and end with this
# script. This machine plays two nodes. Their GPUs exist only for Slurm, so the work runs on CPUs.
set -euo pipefail

if [[ $$ != 1 ]]; then
    exec unshare --net --pid --uts --mount-proc --fork --kill-child bash "$0"
fi

here=$(dirname "$(realpath "$0")")
page=$here/../../docs/hpc.md
work=$(mktemp -d)
export SLURM_CONF=$work/slurm.conf OMP_NUM_THREADS=1

fail() {
    echo "FAILED: $*. The logs are in $work." >&2
    exit 1
}

# await WHAT COMMAND...: repeat the command until it succeeds, for at most 15 minutes.
await() {
    local deadline=$((SECONDS + 900))
    until "${@:2}"; do
        ((SECONDS < deadline)) || fail "waited in vain for $1"
        sleep 0.5
    done
}

# Print the page's shell block that holds the given text.
block() {
    awk -v wanted="$1" '
        /^```sh$/ { inside = 1; text = ""; next }
        /^```$/ { if (inside && index(text, wanted)) { printf "%s", text; found = 1 }; inside = 0 }
        inside { text = text $0 "\n" }
        END { exit !found }' "$page" || fail "docs/hpc.md has no script with $1"
}

nodes_are_idle() { [[ $(sinfo --noheader --format='%D %t' 2>/dev/null) == "2 idle" ]]; }
queue_is_empty() { [[ -z $(squeue --noheader) ]]; }
has_checkpoint() {
    ! queue_is_empty || fail "the job ended before it saved a checkpoint"
    [[ -e model.partial/saved/checkpoint.safetensors ]]
}

start_slurm() {
    cd "$work"
    chmod 755 .
    hostname node1
    ip link set lo up
    # With 127.0.0.1 alone, getaddrinfo takes the machine to have no IPv4.
    ip address add 127.0.0.2/8 dev lo
    printf '127.0.0.1 localhost node1\n127.0.0.2 node2\n' >hosts
    mount --bind hosts /etc/hosts
    mkdir state node1 node2
    mknod gpu c 1 3
    echo "Name=gpu File=$work/gpu" >gres.conf
    sed "s|WORK|$work|g" "$here/slurm.conf" >"$SLURM_CONF"
    mungekey --keyfile=munge.key
    munged --force --key-file="$work/munge.key" --socket="$work/munge" \
        --pid-file="$work/munge.pid" --log-file="$work/munge.log" --seed-file="$work/munge.seed"
    slurmctld
    slurmd -N node1
    slurmd -N node2
    await "the nodes" nodes_are_idle
}

enter() {
    mkdir "$work/$1"
    cd "$work/$1"
    ln -s ../small/region.nc .
}

# requeued OPTION...: submit job.sh, and send it the signal of --signal while it trains.
requeued() {
    block '#SBATCH' >job.sh
    local job
    job=$(sbatch --parsable --output=job.log "$@" job.sh)
    await "a checkpoint" has_checkpoint
    scancel --signal=TERM "$job"
    await "the job's end" queue_is_empty
    scontrol show job "$job" >job.state
    grep -q JobState=COMPLETED job.state || fail "the job did not complete"
    grep -q Restarts=1 job.state || fail "the job was not requeued once"
    grep -q "Resuming from step" job.log || fail "training did not resume"
    ! grep -q Traceback job.log || fail "the job printed a traceback"
}

# Print how many ranks a command counts when it is typed into a shell of two tasks.
ranks_in_shell() {
    echo 'from bedres.runtime.job import placement; print(f"ranks={placement()[1]}")' >count.py
    printf '%s\n' 'if ((SLURM_PROCID == 0)); then' "$1" fi >typed.sh
    script --quiet --command "srun --ntasks=2 --pty bash typed.sh" /dev/null </dev/null |
        grep -o 'ranks=[0-9]*' | sort -u
}

start_slurm
sinfo --version
PYTHONPATH=$here/..:$here/../..${PYTHONPATH:+:$PYTHONPATH} python -c \
    'import glaciers, pathlib; glaciers.make_region(pathlib.Path("small"))'

enter shell
[[ $(ranks_in_shell "python count.py") == ranks=1 ]] || fail "a shell's tasks counted as ranks"
[[ $(ranks_in_shell "srun --overlap --ntasks=2 sh -c 'python count.py; true'") == ranks=2 ]] ||
    fail "the tasks of an srun in a shell did not count as ranks"
echo "ok: an interactive shell"

enter two
requeued --nodes=2
grep -q "Rank 1 of 2" job.log || fail "the two tasks did not meet"
echo "ok: two tasks on two nodes, requeued"

enter one
requeued
echo "ok: one task, requeued"

enter torchrun
block torchrun >commands.sh
srun --cpus-per-task=2 bash -e commands.sh >job.log 2>&1 || fail "torchrun failed"
echo "ok: torchrun in one task"

cd "$work"
python - <<'PYTHON' || fail "the beds differ"
import xarray as xr

one, two, torchrun = (xr.load_dataset(f"{name}/bed.nc") for name in ("one", "two", "torchrun"))
xr.testing.assert_equal(two, torchrun)
print("ok: two requeued tasks give the very bed of two uninterrupted ranks")
# One rank and two round differently, and training magnifies that.
apart, stated = (float((layer**2).mean()) ** 0.5 for layer in (two.bed - one.bed, one.errbed))
print(f"One task and two differ by {apart:.1f} m RMS, where errbed is {stated:.1f} m.")
assert apart < 0.2 * stated
PYTHON
scontrol shutdown
echo "Passed. The logs are in $work."
