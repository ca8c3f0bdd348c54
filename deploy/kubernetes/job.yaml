# One stack, on a cluster that the dask operator starts for it and removes afterwards. It needs:
#   the image from Dockerfile, under a name that the nodes can pull;
#   a bucket, in place of s3://BUCKET below, which holds the inputs and takes scratch and outputs;
#   its credentials: kubectl create secret generic daskscreen-bucket --from-env-file FILE
#            with AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and, outside AWS, AWS_ENDPOINT_URL;
#   a key: deploy/make-tls.sh DIR && kubectl create secret tls daskscreen-tls \
#            --cert DIR/tls.crt --key DIR/tls.key
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: daskscreen
spec:
  job:
    spec:
      # The operator removes the cluster only once this pod has succeeded or failed. A pod that is
      # restarted does neither, and nor does one that waits for ever for an image or for workers.
      restartPolicy: Never
      activeDeadlineSeconds: 86400
      securityContext: &account {runAsNonRoot: true, runAsUser: 1000, fsGroup: 1000}
      volumes: &volumes
        - {name: tls, secret: {secretName: daskscreen-tls, defaultMode: 288}} # 0440
      containers:
        - name: stack
          image: &image daskscreen:0.3.0
          args: [daskscreen, stack, "s3://BUCKET/map.fits", "s3://BUCKET/catalog.parquet",
                 --out, "s3://BUCKET/out", --scheduler, $(DASK_SCHEDULER_ADDRESS)]
          envFrom: &bucket [{secretRef: {name: daskscreen-bucket}}]
          resources: {requests: {cpu: "1", memory: 4Gi}}
          volumeMounts: &mounts
            - {name: tls, mountPath: /tls, readOnly: true}
          env: &env
            # Left out, the operator would set a tcp:// address.
            - {name: DASK_SCHEDULER_ADDRESS, value: "tls://daskscreen-scheduler:8786"}
            # The operator starts this pod together with the scheduler's, which may wait for a node.
            - {name: DASK_DASKSCREEN__WAIT_FOR_SCHEDULER, value: 15 minutes}
            - {name: DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION, value: "True"}
            - {name: DASK_DISTRIBUTED__COMM__TLS__CA_FILE, value: /tls/tls.crt}
            - {name: DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT, value: /tls/tls.crt}
            - {name: DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY, value: /tls/tls.key}
            - {name: DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT, value: /tls/tls.crt}
            - {name: DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY, value: /tls/tls.key}
            - {name: DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT, value: /tls/tls.crt}
            - {name: DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY, value: /tls/tls.key}
            - {name: POD_IP, valueFrom: {fieldRef: {fieldPath: status.podIP}}}
  cluster:
    spec:
      scheduler:
        spec:
          securityContext: *account
          volumes: *volumes
          containers:
            - name: scheduler
              image: *image
              # Status pages ask for no password. kubectl port-forward reaches them on loopback.
              args: [dask, scheduler, --protocol, tls, --host, $(POD_IP), --port, "8786",
                     --dashboard-address, "127.0.0.1:8787"]
              volumeMounts: *mounts
              env: *env
              ports: [{name: tcp-comm, containerPort: 8786, protocol: TCP}]
              readinessProbe: {tcpSocket: {port: tcp-comm}, periodSeconds: 10}
              resources: {requests: {cpu: "1", memory: 4Gi}}
        service:
          type: ClusterIP
          selector: {dask.org/cluster-name: daskscreen, dask.org/component: scheduler}
          ports: [{name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}]
      worker:
        replicas: 32
        spec:
          securityContext: *account
          volumes: *volumes
          containers:
            - name: worker
              image: *image
              args: [dask, worker, $(DASK_SCHEDULER_ADDRESS), --name, $(DASK_WORKER_NAME),
                     --host, $(POD_IP), --nthreads, "1", --memory-limit, 4GiB,
                     --dashboard-address, "127.0.0.1:0"]
              volumeMounts: *mounts
              env: *env
              envFrom: *bucket
              resources: {limits: {cpu: "1", memory: 4Gi}}
