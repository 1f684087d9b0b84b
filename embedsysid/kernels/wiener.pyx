"""A frozen Wiener model: a linear system in output normal form, then a tanh network for each output."""

from embedsysid.kernels.kernel cimport all_usable, usable


cdef class WienerKernel(Kernel):
    def __init__(self, Py_ssize_t n_inputs, Py_ssize_t n_outputs, Py_ssize_t order, Py_ssize_t neurons):
        Kernel.__init__(self, n_inputs, n_outputs)
        self.order = order
        self.form = NormalForm(order, n_inputs, n_outputs)
        self.networks = Networks(n_outputs, n_outputs, neurons)
        self.nbytes += self.form.nbytes + self.networks.nbytes
        self.weights = self.reals("parameters", n_outputs * self.networks.size + self.form.size + order)
        self.theta = self.weights + n_outputs * self.networks.size
        self.input_offset = self.reals("input_offset", n_inputs)
        self.input_gain = self.reals("input_gain", n_inputs)
        self.output_offset = self.reals("output_offset", n_outputs)
        self.output_scale = self.reals("output_scale", n_outputs)
        self.x = self.reals("state", order)
        self.held = self.reals("held", n_inputs)
        WienerKernel.load(self)

    cdef dict scalars(self):
        return {"started": int(self.started)}

    cdef set_scalars(self, dict values):
        self.started = values["started"]

    def restore(self, state):
        super().restore(state)
        self.load()

    cdef void load(self) noexcept nogil:
        self.networks.load(self.weights)
        self.form.load(self.theta)

    cdef bint drive(self, const double* inputs) noexcept nogil:
        cdef Py_ssize_t i
        cdef double* signals = self.form.signals
        for i in range(self.n_inputs):
            if usable(inputs[i]):
                signals[self.order + i] = (inputs[i] - self.input_offset[i]) * self.input_gain[i]
            elif self.started:
                signals[self.order + i] = self.held[i]
            else:
                return False
        if self.started:
            for i in range(self.order):
                signals[i] = self.x[i]
        else:
            self.form.settle()
        self.form.step()
        return True

    cdef void answer(self, const double* inputs, double* out) noexcept nogil:
        cdef Py_ssize_t s
        if not all_usable(inputs, self.n_inputs):
            Kernel.estimate(self, inputs, out)
            return
        self.networks.evaluate(self.form.result, out)
        for s in range(self.n_outputs):
            out[s] = self.output_offset[s] + self.output_scale[s] * out[s]

    cdef void move_on(self) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.order):
            self.x[i] = self.form.result[self.n_outputs + i]
        for i in range(self.n_inputs):
            self.held[i] = self.form.signals[self.order + i]
        self.started = True

    cdef void estimate(self, const double* x, double* out) noexcept nogil:
        self.drive(x)
        self.answer(x, out)

    cdef void advance(self, const double* x, const double* y, double* out) noexcept nogil:
        if WienerKernel.drive(self, x):
            WienerKernel.move_on(self)
        WienerKernel.answer(self, x, out)

    cdef void forget_lags(self) noexcept nogil:
        self.started = False
