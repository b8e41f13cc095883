#!/bin/bash
# Two hosts with four GPUs each. Change the counts, and add your site's partition and account.
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --time=01:00:00

# One job over all the GPUs. jax.distributed reads SLURM's variables, and gives each task one GPU.
# If time runs out, submit it again: it resumes from the checkpoint, which every host must be able to read.
srun jaxcc run cec2008:f4 --dim 1000 --runs 200 --distributed --checkpoint f4.npz --out f4

# A study needs only a shared folder: each task takes the pieces that no other holds.
srun bash -c 'CUDA_VISIBLE_DEVICES=$SLURM_LOCALID jaxcc study --suite cec2010 --algorithms auto,mlcc --out cec2010'
