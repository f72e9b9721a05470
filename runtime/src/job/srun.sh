#!/bin/sh
# dexrun shows its program the CPUs and memory of the whole job in Slurm's variables. This gives srun one host's again.
# Each DEXRUN_ variable has the job's figure and then Slurm's. A variable that the program has changed is left as it is.

if [ -n "$DEXRUN_SLURM_CPUS_PER_TASK" ] && [ "$SLURM_CPUS_PER_TASK" = "${DEXRUN_SLURM_CPUS_PER_TASK% *}" ]; then
    SLURM_CPUS_PER_TASK=${DEXRUN_SLURM_CPUS_PER_TASK#* }
fi
if [ -n "$DEXRUN_SLURM_MEM_PER_NODE" ] && [ "$SLURM_MEM_PER_NODE" = "${DEXRUN_SLURM_MEM_PER_NODE% *}" ]; then
    SLURM_MEM_PER_NODE=${DEXRUN_SLURM_MEM_PER_NODE#* }
fi
unset DEXRUN_SLURM_CPUS_PER_TASK DEXRUN_SLURM_MEM_PER_NODE

rest=$PATH: others=
while [ -n "$rest" ]; do
    folder=${rest%%:*} rest=${rest#*:}
    case $folder in
    */dexrun-srun-*) ;;
    *) others=$others:$folder ;;
    esac
done
PATH=${others#:}
exec srun "$@"
