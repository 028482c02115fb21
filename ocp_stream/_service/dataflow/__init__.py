"""The run of topics, or of a cluster, as a Bytewax dataflow."""
