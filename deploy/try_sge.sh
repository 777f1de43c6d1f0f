#!/usr/bin/env bash
# Runs a job and a server through a real Grid Engine on this one machine, and compares their results with a local run.
# Needs root, percogrid on the PATH, and Debian's gridengine-master, gridengine-exec, gridengine-client and iproute2.
# Everything lives in a temporary folder.
set -euo pipefail
# Grid Engine listens on every interface and trusts whoever connects. So it gets a network of its own, with no way
# in or out, and whatever it started ends with this script.
[ $$ = 1 ] || exec unshare --net --uts --pid --fork --kill-child --mount-proc bash "$0"
source "$(dirname "$0")/trial.sh"

# Its host must have a name that is not loopback's.
hostname trial
ip link set lo up
ip address add 10.77.0.1/32 dev lo
printf '127.0.0.1 localhost\n10.77.0.1 trial\n' > hosts
mount --bind hosts /etc/hosts

export SGE_ROOT=$work/sge SGE_CELL=default SGE_QMASTER_PORT=16444 SGE_EXECD_PORT=16445
common=$SGE_ROOT/default/common debian=/usr/share/gridengine tools=/usr/lib/gridengine
mkdir -p "$common" spool/{spooldb,qmaster/job_scripts,execd}
ln -s /var/lib/gridengine/{bin,lib,util,utilbin} "$SGE_ROOT"
echo trial > "$common/act_qmaster"
sed "s|/var/spool/gridengine|$work/spool|; s|sgeadmin|none|" $debian/default-bootstrap > "$common/bootstrap"
# The jobs run as root, who has made the folder and may own percogrid.
sed -E "s|/var/spool/gridengine|$work/spool|; s|^(min_[ug]id) .*|\1 0|; s|^mailer .*|mailer /bin/true|" \
    $debian/default-configuration > configuration
$tools/spoolinit berkeleydb libspoolb "$work/spool/spooldb" init
$tools/spooldefaults configuration configuration
$tools/spooldefaults complexes $debian/util/resources/centry
$tools/spooldefaults usersets $debian/util/resources/usersets
$tools/spooldefaults managers root

SGE_ND=1 sge_qmaster > qmaster.log 2>&1 & started+=($!)
timeout 60 bash -c 'until qconf -sh >/dev/null 2>&1; do sleep 1; done' || { tail qmaster.log; exit 1; }
qconf -as trial
qconf -ssconf | sed -E 's/^(schedule_interval) .*/\1 0:0:2/' > scheduling && qconf -Msconf scheduling
qconf -sq | sed -E 's/^(qname) .*/\1 trial.q/; s/^(hostlist) .*/\1 trial/; s/^(slots) .*/\1 2/' \
    | sed -E 's/^(load_thresholds|pe_list) .*/\1 NONE/' > queue && qconf -Aq queue
SGE_ND=1 sge_execd > execd.log 2>&1 & started+=($!)
timeout 60 bash -c 'until qselect -q trial.q >/dev/null && ! qselect -qs u >/dev/null 2>&1; do sleep 1; done' \
    || { tail execd.log; exit 1; }

cat > farm.toml <<TOML
system = "sge"
queue = "trial.q"
memory = "1GiB"
walltime = "00:10:00"
max_jobs = 2
interface = "lo"
TOML
run_jobs

kill "${started[-1]}"
timeout 60 bash -c 'while [ -n "$(qstat)" ]; do sleep 1; done'
echo "Batch jobs that Grid Engine ran: $(find . -name 'percogrid.o*' | wc -l)"
echo "Both results equal the local one."
