# A small made-up cluster, cut down to the fields that matter. Save your own with:
#   kubectl get nodes,pods -A -o json > cluster.json
apiVersion: v1
kind: List
items:
  - kind: Node
    metadata: {name: batch-1, labels: {pool: batch}, creationTimestamp: "2025-01-01T01:00:00Z"}
    status:
      allocatable: {cpu: "4", memory: 16Gi}
      conditions: [{type: Ready, status: "True"}]
  - kind: Node
    metadata: {name: batch-2, labels: {pool: batch}, creationTimestamp: "2025-01-01T02:00:00Z"}
    status:
      allocatable: {cpu: "4", memory: 16Gi}
      conditions: [{type: Ready, status: "True"}]
  - kind: Node
    metadata: {name: batch-3, labels: {pool: batch}, creationTimestamp: "2025-01-01T03:00:00Z"}
    spec: {taints: [{key: atlassian.com/escalator, value: "1735776000", effect: NoSchedule}]}
    status:
      allocatable: {cpu: "4", memory: 16Gi}
      conditions: [{type: Ready, status: "True"}]
  - kind: Node
    metadata: {name: general-1, labels: {pool: general}, creationTimestamp: "2025-01-01T01:00:00Z"}
    spec: {taints: [{key: atlassian.com/escalator, value: "1735776000", effect: NoSchedule}]}
    status:
      allocatable: {cpu: "2", memory: 8Gi}
      conditions: [{type: Ready, status: "True"}]
  - kind: Node
    metadata: {name: general-2, labels: {pool: general}, creationTimestamp: "2025-01-01T02:00:00Z"}
    status:
      allocatable: {cpu: "2", memory: 8Gi}
      conditions: [{type: Ready, status: "True"}]
  - kind: Node
    metadata: {name: general-3, labels: {pool: general}, creationTimestamp: "2025-01-01T03:00:00Z"}
    status:
      allocatable: {cpu: "2", memory: 8Gi}
      conditions: [{type: Ready, status: "True"}]
  - kind: Pod
    metadata: {name: render-1, namespace: jobs}
    spec:
      nodeName: batch-1
      nodeSelector: {pool: batch}
      containers: [{name: main, resources: {requests: {cpu: 3000m, memory: 4Gi}}}]
    status: {phase: Running}
  - kind: Pod
    metadata: {name: render-2, namespace: jobs}
    spec:
      nodeName: batch-2
      nodeSelector: {pool: batch}
      containers: [{name: main, resources: {requests: {cpu: 3000m, memory: 4Gi}}}]
    status: {phase: Running}
  - kind: Pod
    metadata: {name: render-3, namespace: jobs}
    spec:
      nodeSelector: {pool: batch}
      containers: [{name: main, resources: {requests: {cpu: 3000m, memory: 4Gi}}}]
    status: {phase: Pending}
  - kind: Pod
    metadata: {name: render-4, namespace: jobs}
    spec:
      nodeSelector: {pool: batch}
      containers: [{name: main, resources: {requests: {cpu: 3000m, memory: 4Gi}}}]
    status: {phase: Pending}
  - kind: Pod
    metadata: {name: web, namespace: site}
    spec:
      nodeName: general-3
      containers: [{name: main, resources: {requests: {cpu: 900m, memory: 2Gi}}}]
    status: {phase: Running}
