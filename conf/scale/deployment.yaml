# Runs `ballastctl scale run` in the cluster. Build the image from packaging/Containerfile and name it below, then:
#   kubectl -n kube-system create configmap ballast-scale --from-file=nodegroups.yaml
#   kubectl apply -f rbac.yaml -f deployment.yaml
apiVersion: apps/v1
kind: Deployment
metadata: {name: ballast-scale, namespace: kube-system}
spec:
  replicas: 2
  selector:
    matchLabels: {app: ballast-scale}
  template:
    metadata:
      labels: {app: ballast-scale}
    spec:
      serviceAccountName: ballast-scale
      priorityClassName: system-cluster-critical  # a full cluster is when it is needed most
      terminationGracePeriodSeconds: 120          # SIGTERM lets a scan finish, and a fleet may take a minute
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: ballast-scale}
      securityContext:
        runAsNonRoot: true
        runAsUser: 4411
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: scale
          image: registry.example.org/ballast:latest
          command: [ballastctl, scale, run]
          args:
            - --nodegroups=/etc/ballast-scale/nodegroups.yaml
            - --leader-elect
            # - --apply  # once the log of a dry run looks right
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - {name: AWS_REGION, value: us-east-1}
          ports:
            - {name: metrics, containerPort: 8080}
          # A restart cures a stuck scan, but not a failing one.
          readinessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /livez, port: metrics}
            timeoutSeconds: 5
            periodSeconds: 30
            initialDelaySeconds: 30
          resources:
            requests: {cpu: 100m, memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: nodegroups, mountPath: /etc/ballast-scale, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: nodegroups
          configMap: {name: ballast-scale}
        - name: tmp
          emptyDir: {}
---
apiVersion: v1
kind: Service
metadata:
  name: ballast-scale
  namespace: kube-system
  labels: {app: ballast-scale}
spec:
  selector: {app: ballast-scale}
  publishNotReadyAddresses: true  # the metrics matter most while scans fail
  ports:
    - {name: metrics, port: 8080, targetPort: metrics}
