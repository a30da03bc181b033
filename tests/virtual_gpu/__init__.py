"""A GPU on the CPU: the installed CuPy runs, and an interpreter runs the PTX that NVRTC emits.

Call `driver.install()` before anything imports CuPy. `machine` holds the settings and counts.
"""
