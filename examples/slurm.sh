#!/usr/bin/env bash
# sbatch examples/slurm.sh RUN_FOLDER --data.path FILE [FLAGS]. Submitted again, it resumes.
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gres=gpu:4
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
#SBATCH --signal=TERM@120
set -euo pipefail
run=$1
shift
if [ -f "$run/checkpoints/last.ckpt" ]; then
    set -- --ckpt_path "$run/checkpoints/last.ckpt"
fi
srun metercast fit --trainer.accelerator gpu --trainer.default_root_dir "$run" "$@"
