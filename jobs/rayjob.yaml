# A sweep as a KubeRay RayJob. Build jobs/Dockerfile, push it, put its name in `image`, then:
#   kubectl apply -f jobs/volume.yaml -f jobs/rayjob.yaml
# Results go to the volume, which outlives the job. To resume:
#   kubectl delete -f jobs/rayjob.yaml && kubectl apply -f jobs/rayjob.yaml
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: cklpe
spec:
  entrypoint: >-
    python -m cklpe.launch -m clusters=1,10,100 ray.address=auto
    output_dir=/results/sweep-1 tracking.uri=sqlite:////results/mlflow.db
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"  # as in the Dockerfile
    authOptions:
      mode: token
    enableInTreeAutoscaling: true
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"  # the head only drives
      template:
        spec:
          containers:
            - name: ray-head
              image: &image cklpe:latest
              resources:
                limits: {cpu: "2", memory: 8Gi}
              volumeMounts:
                - {name: results, mountPath: /results}
          volumes:
            - name: results
              persistentVolumeClaim: {claimName: cklpe-results}
    workerGroupSpecs:
      - groupName: workers
        replicas: 1
        minReplicas: 1
        maxReplicas: 16
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: ray-worker
                image: *image
                resources:
                  limits: {cpu: "8", memory: 16Gi}
