# What `ballastctl scale run` needs in the cluster. A dry run needs only "list", and "get" on the Lease.
apiVersion: v1
kind: ServiceAccount
metadata: {name: ballast-scale, namespace: kube-system}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: ballast-scale}
rules:
  - {apiGroups: [""], resources: [pods], verbs: [list]}
  - {apiGroups: [""], resources: [nodes], verbs: [list, get, patch, delete]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: ballast-scale}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: ballast-scale}
subjects: [{kind: ServiceAccount, name: ballast-scale, namespace: kube-system}]
---
# Only for --leader-elect.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {name: ballast-scale, namespace: kube-system}
rules:
  - {apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create]}
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [escalator-leader-elect, ballast-scale]
    verbs: [get, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {name: ballast-scale, namespace: kube-system}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: ballast-scale}
subjects: [{kind: ServiceAccount, name: ballast-scale, namespace: kube-system}]
