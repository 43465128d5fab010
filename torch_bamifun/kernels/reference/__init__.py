"""The kernels in torch. They define what every back end computes, and they serve GPUs and gradients."""
