"""Dates and times of day as text, to seconds. Text that is neither gives NaN."""

from libc.math cimport NAN, isnan
from libc.string cimport memcmp

from embedsysid.parsing.decimals cimport is_digit

cdef const char* MONTHS = b"janfebmaraprmayjunjulaugsepoctnovdec"


cdef struct Cursor:
    const char* p
    const char* end


cdef inline char peek(Cursor* text) noexcept nogil:
    return text.p[0] if text.p < text.end else 0


cdef inline bint take(Cursor* text, char wanted) noexcept nogil:
    cdef bint found = peek(text) == wanted
    text.p += found
    return found


cdef inline bint take_word(Cursor* text, const char* word, int length) noexcept nogil:
    cdef int i
    if text.end - text.p < length:
        return False
    for i in range(length):
        if text.p[i] | 32 != word[i]:
            return False
    text.p += length
    return True


cdef inline void skip_spaces(Cursor* text) noexcept nogil:
    while take(text, c' '):
        pass


cdef inline int take_digits(Cursor* text, int most, int* value) noexcept nogil:
    """Returns how many digits there were."""
    cdef int count = 0
    value[0] = 0
    while count < most and is_digit(peek(text)):
        value[0] = 10 * value[0] + (text.p[0] - 48)
        text.p += 1
        count += 1
    return count


cdef int take_month(Cursor* text) noexcept nogil:
    cdef int month
    for month in range(12):
        if take_word(text, MONTHS + 3 * month, 3):
            while c'a' <= peek(text) | 32 <= c'z':
                text.p += 1
            return month + 1
    return 0


cdef inline double midnight(int year, int month, int day) noexcept nogil:
    cdef bint leap = year % 4 == 0 and (year % 100 != 0 or year % 400 == 0)
    cdef int length = 28 + leap if month == 2 else 30 + ((month + (month >> 3)) & 1)
    if not (1800 <= year <= 2999 and 1 <= month <= 12 and 1 <= day <= length):
        return NAN
    if month < 3:  # years that start in March have their leap day last
        year -= 1
        month += 12
    cdef int days = 365 * year + year // 4 - year // 100 + year // 400 + (153 * (month - 3) + 2) // 5 + day
    return 86400.0 * (days - 719469)


cdef inline double take_date(Cursor* text, char order) noexcept nogil:
    cdef int first, second, year, month = 0, day, year_digits
    cdef int first_digits = take_digits(text, 8, &first)
    cdef char mark = peek(text)
    if first_digits == 8:
        return midnight(first // 10000, first // 100 % 100, first % 100) if mark == c'T' else NAN
    if not first_digits:  # Nov 10, 2025
        month = take_month(text)
        skip_spaces(text)
        if not month or not take_digits(text, 2, &day):
            return NAN
        take(text, c',')
        skip_spaces(text)
        take_digits(text, 4, &year)
        return midnight(year, month, day)
    if first_digits == 3 or first_digits > 4 or mark not in b"-/. ":
        return NAN
    text.p += 1
    if not take_digits(text, 2, &second):
        month = second = take_month(text)
    if not take(text, mark) or (mark == c' ' and not month):
        return NAN
    if first_digits == 4 or order == c'y':
        year, year_digits, month = first, first_digits, second
        take_digits(text, 2, &day)
    else:
        year_digits = take_digits(text, 4, &year)
        day, month = (first, second) if month or order == c'd' else (second, first)
    if year_digits == 2:
        year += 2000 if year < 70 else 1900
    return midnight(year, month, day)


cdef inline double take_time(Cursor* text, int last_hour) noexcept nogil:
    cdef int hour, minute, second = 0, fraction = 0, unit = 1, _
    cdef int count = take_digits(text, 6, &hour)
    cdef char mark = peek(text)
    cdef bint afternoon
    if count == 6:
        hour, minute, second = hour // 10000, hour // 100 % 100, hour % 100
    elif not count or mark not in b":.":
        return NAN
    else:
        text.p += 1
        if take_digits(text, 2, &minute) != 2:
            return NAN
        if take(text, mark) and take_digits(text, 2, &second) != 2:
            return NAN
    if take(text, c'.') or take(text, c',') or take(text, c':'):
        for _ in range(take_digits(text, 9, &fraction)):
            unit *= 10
    skip_spaces(text)
    if text.end - text.p > 3 and memcmp(text.p, b"\xe2\x80\xaf", 3) == 0:  # Java's narrow space before PM
        text.p += 3
    afternoon = take_word(text, b"pm", 2) or take_word(text, b"p.m.", 4)
    if afternoon or take_word(text, b"am", 2) or take_word(text, b"a.m.", 4):
        if hour > 12:
            return NAN
        hour = hour % 12 + 12 * afternoon
        skip_spaces(text)
    if hour > last_hour or minute > 59 or second > 60:
        return NAN
    return 3600.0 * hour + 60 * minute + second + <double>fraction / unit


cdef double read_stamp(const char* p, const char* end, char order, bint* zoned) noexcept nogil:
    """A date with an optional time and offset. `order` is d, m or y: what comes first, where in doubt."""
    cdef Cursor text = Cursor(p, end)
    cdef double date = take_date(&text, order), time
    cdef int hours, minutes = 0, sign
    zoned[0] = False
    if isnan(date) or text.p == end:
        return date
    if peek(&text) not in b"T ,_":
        return NAN
    text.p += 1
    skip_spaces(&text)
    time = take_time(&text, 24)
    if text.p == end:
        return date + time
    zoned[0] = take(&text, c'Z') or take_word(&text, b"utc", 3) or take_word(&text, b"gmt", 3)
    sign = 1 if take(&text, c'+') else -take(&text, c'-')
    if sign:
        if not take_digits(&text, 2, &hours) or hours > 14:
            return NAN
        take(&text, c':')
        take_digits(&text, 2, &minutes)
        date -= sign * (3600 * hours + 60 * minutes)
        zoned[0] = True
    return date + time if text.p == end else NAN


cdef double read_clock(const char* p, const char* end) noexcept nogil:
    """A time of day or a duration, with an optional day in front: 18:00:05, 31-18:00."""
    cdef Cursor text = Cursor(p, end)
    cdef int day
    if not (take_digits(&text, 2, &day) and take(&text, c'-')):
        text.p, day = p, 0
    cdef double time = take_time(&text, 99999)
    return 86400.0 * day + time if text.p == end else NAN


def parse_stamp(str text, str order):
    """Seconds since 1970, and whether the text gives its offset from UTC."""
    cdef bytes raw = text.encode()
    cdef const char* p = raw
    cdef bint zoned
    cdef double seconds = read_stamp(p, p + len(raw), ord(order[0]), &zoned)
    return seconds, zoned


def parse_clock(str text):
    cdef bytes raw = text.encode()
    cdef const char* p = raw
    return read_clock(p, p + len(raw))
