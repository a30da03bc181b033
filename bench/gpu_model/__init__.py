"""`make gpu-model`: what the CUDA path would cost. It is counted and modelled, never timed."""
