import os

# Before NumPy loads: small matrices are slower on several threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
