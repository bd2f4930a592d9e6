"""Speed, memory and large-sample accuracy, beside the peers: `python -m benchmarks [name ...]`."""
