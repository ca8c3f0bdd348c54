#!/bin/bash
# Install SLURM and munge on Debian, as root, for one-node.sh. No daemon is started or enabled.
set -euo pipefail
if command -v slurmctld slurmd munged sbatch | wc -l | grep -qx 4; then exit; fi

policy=/usr/sbin/policy-rc.d
if [ -e $policy ]; then
    mv $policy $policy.kept
    trap 'mv $policy.kept $policy' EXIT
else
    trap 'rm $policy' EXIT
fi
printf '#!/bin/sh\nexit 101\n' > $policy
chmod +x $policy

had_munge=$(command -v munged || true)
apt-get update -qq
DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends slurm-wlm munge openssl
deb-systemd-helper() { DPKG_MAINTSCRIPT_PACKAGE=slurm-wlm command deb-systemd-helper "$@"; }
deb-systemd-helper disable slurmctld.service slurmd.service
[ -n "$had_munge" ] || deb-systemd-helper disable munge.service
