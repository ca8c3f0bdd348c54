#!/bin/bash
# Make a private key, and the dask settings under which only its holders can join a cluster:
#   deploy/make-tls.sh DIR && export DASK_CONFIG=DIR
set -euo pipefail
umask 077
mkdir "${1:?Give a new folder for the key.}"
cd "$1"
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 365 \
    -subj /CN=daskscreen -keyout tls.key -out tls.crt
cat > dask.yaml <<YAML
distributed:
  comm:
    require-encryption: true
    tls:
      ca-file: "$PWD/tls.crt"
      scheduler: &pair {cert: "$PWD/tls.crt", key: "$PWD/tls.key"}
      worker: *pair
      client: *pair
YAML
