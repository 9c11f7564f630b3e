# The pods of a run. dswitch adds a suffix to the name, and sets the number of workers, the
# containers' arguments, the service and the TLS keys. Do not apply this file yourself.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: dswitch
spec:
  scheduler:
    spec:
      automountServiceAccountToken: false
      containers:
        - name: scheduler
          image: registry.example.org/dswitch:latest
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
    service:
      type: ClusterIP
      selector:
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786}
  worker:
    spec:
      automountServiceAccountToken: false
      containers:
        - name: worker
          image: registry.example.org/dswitch:latest
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
          envFrom:
            # The AWS_* variables for the store:
            #     kubectl create secret generic dswitch-s3 --from-env-file=aws.env
            - secretRef: {name: dswitch-s3, optional: true}
