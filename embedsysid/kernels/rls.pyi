from embedsysid.kernels.linear import LinearKernel

class RLSKernel(LinearKernel):
    def __init__(self, n_inputs: int, forgetting: float) -> None: ...
