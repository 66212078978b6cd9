# Each user's rank by one figure, without a pass over all users when a figure changes. Included by evaluator.pyx.

cdef enum:
    RUN = 512  # a run that grows to twice this is split
    MOVES_KEPT = 4096


cdef inline int count_below(const double* ordered, int n, double value) noexcept:
    cdef int low = 0, half
    while n > 0:
        half = n // 2
        if ordered[low + half] < value:
            low, n = low + half + 1, n - half - 1
        else:
            n = half
    return low


cdef int by_value(const void* left, const void* right) noexcept nogil:
    return ((<double*>left)[0] > (<double*>right)[0]) - ((<double*>left)[0] < (<double*>right)[0])


cdef array ordered_numbers(array values):
    """Without the NaNs, which stand for no history."""
    cdef array numbers = clone(values, len(values), False)
    cdef int n = 0
    cdef double value
    for value in doubles(values)[:len(values)]:
        if value == value:
            doubles(numbers)[n] = value
            n += 1
    del numbers[n:]
    if n:  # an empty array has no address
        qsort(doubles(numbers), n, sizeof(double), by_value)
    return numbers


@cython.final
cdef class Ranks:
    """`ranks[user]` is how many users have a lower average, or NaN. The averages are kept in sorted runs."""

    cdef array averages
    cdef list runs
    cdef array tops, sizes  # each run's highest value, and its length
    cdef int unfilled  # so many of the first users are not yet in the runs

    def __init__(self, array averages not None):
        self.averages, self.unfilled = averages, len(averages)
        self.runs, self.tops, self.sizes = [], array("d"), array("i")

    cdef int fill(self, int users) except -1:
        while self.unfilled and users > 0:
            self.unfilled -= 1
            self.move(self.unfilled, NAN, doubles(self.averages)[self.unfilled])
            users -= 1

    def __len__(self):
        return len(self.averages)

    def __getitem__(self, Py_ssize_t user):
        return self.rank_of(self.averages[user])

    cdef double rank_of(self, double average) noexcept:
        cdef int run, lower = 0, size
        if average != average:
            return NAN
        run = count_below(doubles(self.tops), len(self.runs), average)
        for size in ints(self.sizes)[:run]:
            lower += size
        return lower + count_below(doubles(self.runs[run]), ints(self.sizes)[run], average)

    cdef int move(self, int user, double before, double after) except -1:
        if user < self.unfilled:
            return 0
        if before == before:
            self.remove(before)
        if after == after:
            self.add(after)

    cdef int remove(self, double value) except -1:
        cdef int number = count_below(doubles(self.tops), len(self.runs), value)
        cdef array run = self.runs[number]
        del run[count_below(doubles(run), len(run), value)]
        if run:
            self.measure(number)
        else:
            del self.runs[number], self.tops[number], self.sizes[number]

    cdef int add(self, double value) except -1:
        if not self.runs:
            self.open_run(0, array("d", [value]))
            return 0
        cdef int number = min(count_below(doubles(self.tops), len(self.runs), value), len(self.runs) - 1)
        cdef array run = self.runs[number]
        run.insert(count_below(doubles(run), len(run), value), value)
        if len(run) >= 2 * RUN:
            self.open_run(number + 1, run[RUN:])
            del run[RUN:]
        self.measure(number)

    cdef int open_run(self, int number, array run) except -1:
        self.runs.insert(number, run)
        self.tops.insert(number, run[-1])
        self.sizes.insert(number, len(run))

    cdef inline void measure(self, int number) noexcept:
        cdef array run = self.runs[number]
        doubles(self.tops)[number], ints(self.sizes)[number] = doubles(run)[len(run) - 1], len(run)
