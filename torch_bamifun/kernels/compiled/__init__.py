"""The kernels for a CPU, compiled by Numba. Each computes what its namesake in `reference` does.

A module holds Python functions that allocate results and launch tasks, and the tasks' bodies, marked `@kernel`.
"""
