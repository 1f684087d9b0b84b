cdef double read_stamp(const char* p, const char* end, char order, bint* zoned) noexcept nogil
cdef double read_clock(const char* p, const char* end) noexcept nogil
