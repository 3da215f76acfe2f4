#!/usr/bin/env bash
# A run for each line of overrides in a file, into sweeps/NAME. From the checkout:
#   sbatch --array=1-$(bash slurm/array.sbatch jobs.txt) slurm/array.sbatch jobs.txt sweep=NAME [overrides]
# Outside an array it only counts the jobs.
#SBATCH --job-name=signsvrg
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=1
#SBATCH --gres=gpu:1
#SBATCH --cpus-per-task=4
#SBATCH --time=04:00:00
#SBATCH --signal=USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -eo pipefail
source slurm/site.sh

job=$(python3 - "${1:?name a job list}" "${SLURM_ARRAY_TASK_ID:-}" <<'PYTHON'
import re, sys

path, number = sys.argv[1:]
data = open(path, "rb").read()
jobs = []
for line in data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig").splitlines():
    words = []
    for word in re.findall(r"""#.*|(?:'[^']*'|"[^"]*"|\S)+""", line):
        # Quotes around a word, a list or a plain value are a shell's. Any others are Hydra's, and stay.
        word = re.sub(r"""^(['"])(.*)\1$""", r"\2", word) if word[0] in "'\"" else re.sub(
            r"""^([^=]*=)(['"])([\[{].*|[A-Za-z0-9_./+-]+)\2$""", r"\1\3", word)
        words += [] if word.startswith("#") else [word]
    jobs += [words] if words else []
if number and not 1 <= int(number) <= len(jobs):
    sys.exit(f"{path} has no job {number}. Its jobs count from 1 to {len(jobs)}.")
sys.stdout.buffer.write(("\n".join(jobs[int(number) - 1]) if number else str(len(jobs))).encode())
PYTHON
)
if [[ -z ${SLURM_ARRAY_TASK_ID:-} ]]; then
  echo "$job"
  [[ $0 != */slurm_script ]] || { echo "Submit this with --array." >&2; exit 1; }
  exit
fi
mapfile -t overrides <<<"$job"
srun --kill-on-bad-exit=1 --cpus-per-task="$SLURM_CPUS_PER_TASK" python train.py \
  trainer.num_nodes="$SLURM_NNODES" trainer.devices="$SLURM_NTASKS_PER_NODE" \
  'runs_dir=sweeps/${sweep}' "${@:2}" "${overrides[@]}"
