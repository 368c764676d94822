# The cluster that every seed starts from. The seed then moves the subscribers and the homes.
apiVersion: databelt.dev/v1alpha1
kind: Topology
metadata: {name: simulation}
spec:
  nodes:
    - {name: a, type: edge, address: "http://a:8080"}
    - {name: b, type: edge, address: "http://b:8080"}
    - {name: c, type: edge, address: "http://c:8080"}
    - {name: d, type: edge, address: "http://d:8080"}
    - {name: e, type: cloud, address: "http://e:8080"}
  # A ring, on which `policy: path` with this SLO holds a state one link from its source.
  links:
    - {from: a, to: b, latency: 5ms, bandwidth: 100Mbps}
    - {from: b, to: c, latency: 5ms, bandwidth: 100Mbps}
    - {from: c, to: d, latency: 5ms, bandwidth: 100Mbps}
    - {from: d, to: e, latency: 5ms, bandwidth: 100Mbps}
    - {from: e, to: a, latency: 5ms, bandwidth: 100Mbps}
---
apiVersion: eventing.knative.dev/v1
kind: Broker
metadata:
  name: default
  annotations:
    eventing.knative.dev/broker.class: Databelt
    databelt.dev/threshold: 1KiB
    databelt.dev/slo: 15ms
    databelt.dev/grace: 0s
    databelt.dev/retention: 1h
    databelt.dev/states: red=d,blue=e,green=c
spec:
  delivery: {retry: 100, backoffPolicy: linear, backoffDelay: PT0.1S}
---
apiVersion: eventing.knative.dev/v1
kind: Trigger
metadata:
  name: note
  annotations:
    databelt.dev/node: b
spec:
  broker: default
  filter: {attributes: {type: note}}
  subscriber: {uri: "http://functions:8080/note"}
---
apiVersion: eventing.knative.dev/v1
kind: Trigger
metadata:
  name: ordered
  annotations:
    databelt.dev/node: c
    databelt.dev/order-by: subject
spec:
  broker: default
  filter: {attributes: {type: ordered}}
  subscriber: {uri: "http://functions:8080/ordered"}
---
apiVersion: eventing.knative.dev/v1
kind: Trigger
metadata:
  name: relay
  annotations:
    databelt.dev/node: a
    databelt.dev/emits: keep
    databelt.dev/durability: replicated
spec:
  broker: default
  filter: {attributes: {type: relay}}
  subscriber: {uri: "http://functions:8080/relay"}
---
apiVersion: eventing.knative.dev/v1
kind: Trigger
metadata:
  name: keep
  annotations:
    databelt.dev/node: d
    databelt.dev/durability: replicated
spec:
  broker: default
  filter: {attributes: {type: keep}}
  subscriber: {uri: "http://functions:8080/keep"}
---
apiVersion: eventing.knative.dev/v1
kind: Trigger
metadata:
  name: first
  annotations:
    databelt.dev/node: a
    databelt.dev/emits: second
spec:
  broker: default
  filter: {attributes: {type: first}}
  subscriber: {uri: "http://functions:8080/first"}
---
apiVersion: eventing.knative.dev/v1
kind: Trigger
metadata:
  name: second
  annotations:
    databelt.dev/node: a
    databelt.dev/emits: pass
spec:
  broker: default
  filter: {attributes: {type: second}}
  subscriber: {uri: "http://functions:8080/second"}
---
apiVersion: eventing.knative.dev/v1
kind: Trigger
metadata:
  name: pass
  annotations:
    databelt.dev/node: c
    databelt.dev/emits: archive
spec:
  broker: default
  filter: {attributes: {type: pass}}
  subscriber: {uri: "http://functions:8080/pass"}
---
apiVersion: eventing.knative.dev/v1
kind: Trigger
metadata:
  name: archive
  annotations:
    databelt.dev/node: e
spec:
  broker: default
  filter: {attributes: {type: archive}}
  subscriber: {uri: "http://functions:8080/archive"}
---
apiVersion: eventing.knative.dev/v1
kind: Trigger
metadata:
  name: north
  annotations:
    databelt.dev/node: b
    databelt.dev/emits: north
spec:
  broker: default
  filter: {attributes: {type: fan}}
  subscriber: {uri: "http://functions:8080/north"}
---
apiVersion: eventing.knative.dev/v1
kind: Trigger
metadata:
  name: south
  annotations:
    databelt.dev/node: d
    databelt.dev/emits: south
    databelt.dev/payload: data
spec:
  broker: default
  filter: {attributes: {type: fan}}
  subscriber: {uri: "http://functions:8080/south"}
---
apiVersion: eventing.knative.dev/v1
kind: Trigger
metadata:
  name: join
  annotations:
    databelt.dev/node: c
    databelt.dev/emits: tally
    databelt.dev/join: north,south
    databelt.dev/join-timeout: 30s
spec:
  broker: default
  subscriber: {uri: "http://functions:8080/join"}
---
apiVersion: eventing.knative.dev/v1
kind: Trigger
metadata:
  name: tally
  annotations:
    databelt.dev/node: d
    databelt.dev/emits: count
    databelt.dev/needs: red/{red},blue/{blue}
spec:
  broker: default
  filter: {attributes: {type: tally}}
  subscriber: {uri: "http://functions:8080/tally"}
---
apiVersion: eventing.knative.dev/v1
kind: Trigger
metadata:
  name: count
  annotations:
    databelt.dev/node: b
spec:
  broker: default
  filter: {attributes: {type: count}}
  subscriber: {uri: "http://functions:8080/count"}
---
apiVersion: eventing.knative.dev/v1
kind: Trigger
metadata:
  name: audit
  annotations:
    databelt.dev/node: e
spec:
  broker: default
  filter: {attributes: {type: refuse}}
  subscriber: {uri: "http://functions:8080/audit"}
---
apiVersion: eventing.knative.dev/v1
kind: Trigger
metadata:
  name: reject
  annotations:
    databelt.dev/node: a
spec:
  broker: default
  filter: {attributes: {type: refuse}}
  subscriber: {uri: "http://functions:8080/reject"}
  delivery: {retry: 100, backoffPolicy: linear, backoffDelay: PT0.1S, deadLetterSink: {uri: "http://functions:8080/sink"}}
---
# It has no node, so it runs on the one that is asked.
apiVersion: eventing.knative.dev/v1
kind: Trigger
metadata:
  name: read
  annotations:
    databelt.dev/needs: red/{red},blue/{blue}
spec:
  broker: default
  filter: {attributes: {type: read}}
  subscriber: {uri: "http://functions:8080/read"}
---
# It comes and goes. While it is there, a fused call must hand over its inner event.
apiVersion: eventing.knative.dev/v1
kind: Trigger
metadata:
  name: extra
  annotations:
    databelt.dev/node: d
spec:
  broker: default
  subscriber: {uri: "http://functions:8080/extra"}
  filters: [{any: [{exact: {type: note}}, {exact: {type: second}}]}]
