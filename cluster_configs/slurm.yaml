# Workers from Slurm.
scheduler: slurm
workers: 8           # Processes,
workers_per_job: 4   # this many on a node.
cores: 1             # For each worker, which runs one member at a time.
memory: 4GB          # For each worker.
walltime: 02:00:00   # Of each worker job. Workers are replaced before it ends.
# queue: normal      # The partition.
# account: my-project
# name: assim        # What the jobs' names start with.

# "queue": the driver submits worker jobs.
# "allocation": driver and workers share one job, for sites where a job can't submit others.
layout: queue
# launcher: [srun, --overlap]  # The default is srun.

# For 'assim submit'. Before its walltime the driver stops at a checkpoint, and another job goes on.
driver_memory: 4GB
driver_walltime: 12:00:00
resubmissions: 5     # How many jobs may follow the first.
# driver_queue: long
# driver_directives: []  # In place of the directives below.

wait: 3600           # The seconds that the run may have no worker.
# interface: ib0     # The network between the driver and the workers.
# scratch: /tmp      # A node's own disk, for what does not fit in memory.
# setup:             # Shell lines that each job runs first.
#   - module load netcdf

# Where the site wants other directives: drop those that contain any of these, and add your own.
# skip_directives: ["--mem"]
# directives: ["--constraint=skylake"]
