"""Finds the equal rows of an array, in one pass."""

import numpy as np

from beam_fkc._core.jit.decorators import jit_entry


@jit_entry
def distinct_rows(words: np.ndarray, codes: np.ndarray, firsts: np.ndarray) -> int:
    """Write a code for each row, and a row with each code; return the number of codes.

    Equal rows nearly always share a code.
    """
    recent, count = np.zeros(1024, np.int32), 0
    for row in range(len(words)):
        mix = np.uint64(0)
        for word in range(words.shape[1]):
            mix = (mix + words[row, word]) * np.uint64(0x9E3779B97F4A7C15)
        bucket = mix >> np.uint64(54)
        code, differs = recent[bucket] - 1, True
        if code >= 0:
            first, differs = np.uint64(firsts[np.uint64(code)]), False
            for word in range(words.shape[1]):
                differs |= words[row, word] != words[first, word]
        if differs:
            code, firsts[count] = count, row
            count += 1
            recent[bucket] = count
        codes[row] = code
    return count
