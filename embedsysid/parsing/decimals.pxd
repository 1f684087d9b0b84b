cdef inline bint is_digit(char c) noexcept nogil:
    return <unsigned char>(c - 48) < 10


cdef const char* read_decimal(const char* p, char mark, double* value) noexcept nogil
