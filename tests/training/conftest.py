import os

# Before LightGBM loads. Its threads spin while they wait, which is slow on a busy machine.
os.environ.setdefault("OMP_NUM_THREADS", "1")
