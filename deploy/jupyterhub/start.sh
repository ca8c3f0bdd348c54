#!/bin/bash
# Run JupyterHub and Dask Gateway on loopback, until this script is stopped:
#   HUB_USERS="name ..." HUB_PASSWORD=... deploy/jupyterhub/start.sh DIR
# Both come with: pip install ".[hub,s3]". Export a bucket's AWS_* settings first, if there is one.
set -euo pipefail
: "${HUB_USERS:?Name the users.}" "${HUB_PASSWORD:?Choose a password of 8 or more characters.}"
here=$(dirname "$(realpath "$0")")
umask 077
mkdir -p "${1:?Give a folder for the state and the home folders.}"
cd "$1"
exec jupyterhub --config "$here/jupyterhub_config.py"
