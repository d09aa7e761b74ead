# Workers on this machine, reachable only from it.
scheduler: local
workers: 2
# memory: 4GB       # For each worker. The default is an equal share of the machine's.
# scratch: /scratch # Where workers spill what does not fit in memory.
