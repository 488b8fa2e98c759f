name: vdp
tree: false
slack: null # null is 0.02 nats for each column
candidates: 10
tolerance: 0.001
