"""Numbers the distinct words of a column: one laid out as Arrow has it, or Python's objects."""

import numpy as np

from libc.math cimport isnan
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memcmp

from .arena cimport Arena, require
from .vector cimport prefetch

cdef enum:
    # The rows whose slots are fetched ahead, since a large table is not in the cache.
    AHEAD = 32
    # A word of up to this many bytes is its own key.
    SHORT = 7

cdef uint64_t MIXER = 0x9E3779B97F4A7C15ULL


cdef struct Slot:
    uint64_t key
    int64_t taken   # the word's number plus one


cdef inline uint64_t key_of(const uint8_t* word, int64_t size) noexcept nogil:
    cdef uint64_t key = size
    cdef int64_t k
    for k in range(size):
        key = key << 8 | word[k] if size <= SHORT else (key ^ word[k]) * MIXER
    # The highest bit keeps the two kinds apart.
    return key if size <= SHORT else key | 1ULL << 63


cdef inline uint64_t place_of(uint64_t key, int bits) noexcept nogil:
    return (key ^ key >> 29) * MIXER >> (64 - bits)


cdef Slot* larger(Arena arena, const Slot* table, int bits, int more_bits) except NULL:
    cdef Slot* found = <Slot*> arena.allocate(1LL << more_bits, sizeof(Slot))
    cdef uint64_t k, place
    for k in range(1ULL << bits if table != NULL else 0):
        if table[k].taken:
            place = place_of(table[k].key, more_bits)
            while found[place].taken:
                place = (place + 1) & ((1ULL << more_bits) - 1)
            found[place] = table[k]
    return found


cdef int64_t checked_count(const int64_t[::1] offsets, const uint8_t[::1] text) except -1:
    cdef int64_t j, n = offsets.shape[0] - 1
    cdef bint is_valid = n > 0 and text.shape[0] > 0 and offsets[0] >= 0
    for j in range(n):
        is_valid &= offsets[j] <= offsets[j + 1]
    require(is_valid and offsets[n] <= text.shape[0], "offsets into some text")
    return n


def number_words(const int64_t[::1] offsets not None, const uint8_t[::1] text not None):
    """Word j is text[offsets[j]:offsets[j + 1]]. Returns each one's number, in the order of first
    appearance, and the row in which each number first appears."""
    cdef int64_t j, row, size, first, start = 0, count = 0, n = checked_count(offsets, text)
    numbers, rows = np.empty(n, np.int64), np.empty(n, np.int64)
    cdef int64_t[::1] out = numbers, firsts = rows
    cdef Arena arena = Arena()
    cdef int bits = 10
    cdef Slot* table = larger(arena, NULL, 0, bits)
    cdef const uint8_t* letters = &text[0]
    cdef uint64_t[AHEAD] keys
    cdef uint64_t place
    with nogil:
        while start < n:
            if 2 * (count + AHEAD) > 1LL << bits:
                with gil:
                    table, bits = larger(arena, table, bits, bits + 2), bits + 2
            for j in range(min(AHEAD, n - start)):
                row = start + j
                keys[j] = key_of(letters + offsets[row], offsets[row + 1] - offsets[row])
                prefetch(table + place_of(keys[j], bits), 0)
            for j in range(min(AHEAD, n - start)):
                row, place = start + j, place_of(keys[j], bits)
                size = offsets[row + 1] - offsets[row]
                while table[place].taken:
                    if table[place].key == keys[j]:
                        first = firsts[table[place].taken - 1] if size > SHORT else -1
                        if first < 0 or (offsets[first + 1] - offsets[first] == size and not memcmp(
                            letters + offsets[first], letters + offsets[row], size
                        )):
                            break
                    place = (place + 1) & ((1ULL << bits) - 1)
                else:
                    firsts[count], count = row, count + 1
                    table[place] = Slot(keys[j], count)
                out[row] = table[place].taken - 1
            start += AHEAD
    return numbers, rows[:count]


def number_objects(values not None, missing):
    """For an array of Python text: each word's number, in the order of first appearance, and the
    distinct words. None, NaN and `missing` get -1. The result is None if there is anything else."""
    cdef list given = values.tolist()
    cdef dict known = {}
    cdef int64_t j, number = -1
    numbers = np.empty(len(given), np.int64)
    cdef int64_t[::1] out = numbers
    last = None
    for j in range(len(given)):
        value = given[j]
        if value is last:
            pass
        elif type(value) is str:
            number = known.setdefault(value, len(known))
        elif value is None or value is missing or (type(value) is float and isnan(value)):
            number = -1
        else:
            return None
        out[j], last = number, value
    return numbers, list(known)


def sort_words(const int64_t[::1] offsets not None, const uint8_t[::1] text not None,
               const int64_t[::1] firsts not None, int64_t[::1] numbers not None):
    """After `number_words`: the distinct words, sorted. The `numbers` become places among them."""
    cdef int64_t j, row, count = firsts.shape[0], n = checked_count(offsets, text)
    cdef const char* letters = <const char*> &text[0]
    cdef Arena arena = Arena()
    cdef int64_t* places = arena.indices(count)
    cdef list words = []
    for j in range(count):
        row = firsts[j]
        require(0 <= row < n, "rows that have a word")
        words.append((letters[offsets[row]:offsets[row + 1]].decode("utf-8"), j))
    words.sort()
    for j in range(count):
        places[<int64_t> words[j][1]] = j
    for j in range(numbers.shape[0]):
        if not 0 <= numbers[j] < count:
            require(False, "numbers of the words")
        numbers[j] = places[numbers[j]]
    return [word for word, _ in words]


def sorting_keys(const int64_t[::1] offsets not None, const uint8_t[::1] text not None):
    """Of each word, the eight bytes after those that all begin with. Where two keys differ, the
    words are in their order."""
    cdef int64_t j, k, n = checked_count(offsets, text), common = offsets[1] - offsets[0]
    result = np.zeros(n, np.uint64)
    cdef uint64_t[::1] out = result
    with nogil:
        for j in range(1, n):
            common = min(common, offsets[j + 1] - offsets[j])
            k = 0
            while k < common and text[offsets[j] + k] == text[offsets[0] + k]:
                k += 1
            common = k
        for j in range(n):
            for k in range(offsets[j] + common, offsets[j] + common + 8):
                out[j] = out[j] << 8 | (text[k] if k < offsets[j + 1] else 0)
    return result
