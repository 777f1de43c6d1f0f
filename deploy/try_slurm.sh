#!/usr/bin/env bash
# Runs a job and a server through a real SLURM on this one machine, and compares their results with a local run.
# Needs root, percogrid on the PATH, and Debian's slurm-wlm and munge. Everything lives in a temporary folder.
set -euo pipefail
work=$(mktemp -d)
chmod 755 "$work"
cd "$work"
started=()
finish() {
    # The last to start is the first to end, since each needs the ones before it to end well.
    for ((at = ${#started[@]} - 1; at >= 0; at--)); do
        kill "${started[at]}" 2>/dev/null || continue
        timeout 30 tail --pid="${started[at]}" -f /dev/null || kill -9 "${started[at]}"
    done
    rm -rf "$work"
}
trap finish EXIT

export SLURM_CONF=$work/slurm.conf
mkdir state spool
cat > slurm.conf <<CONF
ClusterName=trial
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
SlurmUser=root
AuthInfo=socket=$work/munge.socket
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=$(hostname -s) NodeAddr=127.0.0.1 CPUs=2 RealMemory=4000
PartitionName=trial Nodes=ALL Default=YES State=UP
CONF
(umask 077; head -c 1024 /dev/urandom > munge.key)
munged --foreground --force --key-file=munge.key --socket="$work/munge.socket" --pid-file="$work/munge.pid" \
    --seed-file="$work/munge.seed" 2> munge.log & started+=($!)
sleep 1
slurmctld -D > slurmctld.log 2>&1 & started+=($!)
slurmd -D > slurmd.log 2>&1 & started+=($!)
timeout 60 bash -c 'until sinfo -h -o %T 2>/dev/null | grep -qx idle; do sleep 1; done' || { tail slurm*.log; exit 1; }

cat > farm.toml <<TOML
system = "slurm"
queue = "trial"
memory = "1GiB"
walltime = "00:10:00"
max_jobs = 2
interface = "lo"
TOML
percogrid simulate -o runs --runs 8
percogrid run runs -o local --quiet
timeout 300 percogrid run runs -o "on the farm" --cluster farm.toml --quiet
cmp local/runs/summary.json "on the farm/runs/summary.json"

export PERCOGRID_TOKEN=trial-$RANDOM$RANDOM
percogrid serve --workspace workspace --data-root runs --port 0 --cluster farm.toml & started+=($!)
timeout 60 bash -c 'until [ -e workspace/server.json ]; do sleep 1; done'
timeout 300 percogrid submit runs --wait --server "$(grep -o 'http://[^"]*' workspace/server.json)"
cmp local/runs/summary.json workspace/results/1/runs/summary.json

echo "Batch jobs that SLURM ran: $(scontrol -o show jobs | grep -c 'JobName=percogrid.*BatchHost=')"
kill "${started[-1]}"
timeout 60 bash -c 'while [ -n "$(squeue -h)" ]; do sleep 1; done'
echo "Both results equal the local one."
