#!/bin/bash
# Run a private one-node SLURM on loopback, as root, until this script is stopped:
#   deploy/slurm/one-node.sh DIR [CONTROLLER_PORT NODE_PORT] &
#   export SLURM_CONF=DIR/slurm.conf
set -euo pipefail
mkdir -p "${1:?Give a folder for the state and the logs.}"
cd "$1"

# SLURM listens either everywhere or at the address of the machine's name.
node=$(hostname -s)
address=$(getent ahostsv4 "$(hostname)" | awk 'NR == 1 {print $1}' || true)
if [[ $address != 127.* ]]; then
    echo "$node is $address, which is not loopback. Give it a 127.x address in /etc/hosts." >&2
    exit 2
fi

cat > slurm.conf <<CONF
ClusterName=trial
SlurmctldHost=$node($address)
SlurmctldPort=${2:-16817}
SlurmdPort=${3:-16818}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket=$PWD/munge.socket
StateSaveLocation=$PWD/state
SlurmdSpoolDir=$PWD/spool
SlurmctldPidFile=$PWD/slurmctld.pid
SlurmdPidFile=$PWD/slurmd.pid
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
MailProg=/bin/true
NodeName=$node NodeAddr=$address CPUs=2 RealMemory=8192
PartitionName=main Nodes=$node Default=YES
CONF
export SLURM_CONF=$PWD/slurm.conf
mkdir -p state spool
(umask 077 && head -c 128 /dev/urandom > munge.key)

trap 'kill $(jobs -p); wait' EXIT
# --force accepts a socket in a private folder.
munged --foreground --force --key-file="$PWD/munge.key" --socket="$PWD/munge.socket" \
    --pid-file="$PWD/munge.pid" --seed-file="$PWD/munge.seed" &
until [ -S munge.socket ]; do kill -0 $! && sleep 0.1 || exit 1; done
slurmctld -D &
slurmd -D &
wait -n
