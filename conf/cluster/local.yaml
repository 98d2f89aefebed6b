# Where replicates run.
workers: null # all usable cores
address: null # host:port of a Ray cluster, or auto; with none, a private Ray on loopback
in_process: false # no Ray at all: for tiny studies and for debugging
