#!/usr/bin/env bash
# Runs a job and a server through a real SLURM on this one machine, and compares their results with a local run.
# A batch job has two cores and one minute, and the work is slowed so that it needs several in turn.
# Needs root, percogrid on the PATH, and Debian's slurm-wlm and munge. Everything lives in a temporary folder.
set -euo pipefail
source "$(dirname "$0")/trial.sh"

free_port() {
    python3 -c 'import socket; print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])'
}

export SLURM_CONF=$work/slurm.conf
mkdir state spool
cat > slurm.conf <<CONF
ClusterName=trial
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmctldPort=$(free_port)
SlurmdPort=$(free_port)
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
MinJobAge=3600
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

cat > slowly.py <<PYTHON
def dask_setup(worker):
    import time
    from percogrid.nodes.store.stages import Stage
    adopt = Stage._adopt
    Stage._adopt = lambda stage, draft: time.sleep(3) or adopt(stage, draft)
PYTHON
cat > farm.toml <<TOML
system = "slurm"
queue = "trial"
cores = 2
memory = "2GiB"
walltime = "00:01:00"
max_jobs = 1
interface = "lo"
prologue = ["""export DASK_DISTRIBUTED__WORKER__PRELOAD='["$work/slowly.py"]'"""]
TOML

counted=0
needed_three() {
    local all
    all=$(scontrol -o show jobs | grep -c 'JobName=percogrid.*BatchHost=')
    echo "Batch jobs that SLURM ran for it: $((all - counted))"
    ((all - counted >= 3))
    counted=$all
}
run_jobs needed_three

kill "${started[-1]}"
timeout 60 bash -c 'while [ -n "$(squeue -h)" ]; do sleep 1; done'
echo "Both results equal the local one."
