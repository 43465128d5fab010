"""One fit shared among processes. Launch it with

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/distributed.py
"""

import torch
import torch.distributed as dist

import torch_bamifun as bf

dist.init_process_group("nccl" if torch.cuda.is_available() else "gloo")  # each process takes the GPU of its LOCAL_RANK
mine = bf.simulate_curves(100, seed=dist.get_rank())  # each process loads its own subjects, and no others
posterior = bf.impute(mine.data, mine.time, seed=0, execution=bf.Execution(distributed=True))
posterior.to_frame().to_csv(f"imputed-{dist.get_rank()}.csv", index=False)
print(posterior)
dist.destroy_process_group()
