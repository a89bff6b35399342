# Apply this first: both the RayCluster and the RayJob live in it.
apiVersion: v1
kind: Namespace
metadata:
  name: xva
  labels:
    pod-security.kubernetes.io/enforce: restricted
---
# Two accounts, because KubeRay gives the head's the right to scale the cluster.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: xva-head
  namespace: xva
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: xva-worker
  namespace: xva
automountServiceAccountToken: false
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: xva
  namespace: xva
spec:
  podSelector: {}
  policyTypes: [Ingress]
  ingress:
    # Every port within the namespace: gloo picks its own at random, and does not check the token.
    - from:
        - podSelector: {}
    # The operator follows jobs through the dashboard. Name the namespace it runs in.
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: kuberay-system
      ports:
        - {protocol: TCP, port: 8265}
