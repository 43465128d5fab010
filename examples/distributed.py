"""One fit shared among processes. Launch it with

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/distributed.py
"""

import os

import torch
import torch.distributed as dist

import torch_bamifun as bf

device = f"cuda:{os.environ['LOCAL_RANK']}" if torch.cuda.is_available() else "cpu"
if device != "cpu":
    torch.cuda.set_device(device)
dist.init_process_group("gloo" if device == "cpu" else "nccl")
mine = bf.simulate_curves(100, seed=dist.get_rank())  # each process loads its own subjects, and no others
posterior = bf.impute(mine.data, mine.time, seed=0, device=device, execution=bf.Execution(distributed=True))
posterior.to_frame().to_csv(f"imputed-{dist.get_rank()}.csv", index=False)
print(posterior)
dist.destroy_process_group()
