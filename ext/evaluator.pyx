# cython: cdivision=True
"""Runs a compiled policy over a table of hosts, one operation at a time on blocks that stay in the cache.

An instruction works at one level: once for the request, for a block of hosts, or for a block of sessions.
It asks for its operands when it needs them, so a branch that no host in the block takes is never run.
"""

cimport cython
from cpython.array cimport array, clone
from libc.float cimport DBL_MAX
from libc.limits cimport INT_MAX
from libc.math cimport INFINITY, NAN
from libc.stdint cimport int64_t, uint64_t
from libc.stdlib cimport qsort
from libc.string cimport memchr, memcmp, memcpy, memset


cdef extern from "kernels.h":
    cpdef enum Kernel:
        ADD, SUBTRACT, MULTIPLY, DIVIDE, MODULO, POWER, NEGATE, ABS, NOT, INT, SQRT, LOG, EXP, MIN, MAX,
        LESS, LESS_EQUAL, EQUAL, NOT_EQUAL, COMPARE, SELECT,
        HIGH, LOW, BIT_AND, BIT_OR, BIT_XOR, SHIFT_HIGH, SHIFT_LOW
    const int64_t LAST_RESORT, UNAVAILABLE
    void __builtin_prefetch(const void*)
    uint64_t mix(uint64_t)
    uint64_t whole(double)
    void compute(int kernel, double* out, const double* a, const double* b, const double* c, int n)
    int outcomes(const double* a, int n)
    int64_t rank_hosts(int64_t*, const double*, const double*, const unsigned char*, double, int, int*)
    int count_equal(const int64_t* keys, int64_t key, int n)

include "table.pxi"
include "ranks.pxi"

cdef enum:
    BLOCK = 256  # a dozen registers of this many doubles fit a 32 KiB data cache
    GROUP = 16  # the fewest hosts that a pick computes together

cpdef enum Level:
    REQUEST, HOST, SESSION

cpdef enum Op:
    CONSTANT  # data: the value
    INPUT  # data: its position among the request's values, of which None counts as 1
    GIVEN  # whether that value is other than None
    COLUMN  # data: an array, for hosts or for sessions
    USER_COLUMN  # the same, of what the table copies from each session's user
    TEXT_COLUMN  # a's numbers, except where data, a dict by row, has text
    SPARSE  # zero, except where a, a dict by row, has a number
    RANDOM
    KERNEL  # data: the Kernel
    BRANCH  # a ? b : c
    BROADCAST  # a request's value, for every host or session
    SPREAD  # a host's value, for each of its sessions
    CACHE  # a, computed again only for the rows that have changed, or for their sessions
    SUM
    PRODUCT
    BOX  # numbers to Python objects, for operations on text
    UNBOX
    APPLY  # data: a Python function of the operands' objects


cdef struct Span:
    int first, n
    uint64_t stamp  # differs for every span, so that an operand used twice is computed once
    Span* hosts  # for a span of sessions: the hosts around it


@cython.final
cdef class Instruction:
    """One step and its register. Its result is `numbers`, or `objects` if `boxed`."""

    cdef readonly Op op
    cdef readonly Level level
    cdef readonly bint boxed
    cdef readonly object data
    cdef readonly Instruction a, b, c
    cdef bint steady  # the same for every request, in the rows where no sparse term has a value
    cdef int code, width
    cdef uint64_t stamp, filled
    cdef const double* numbers
    cdef list objects
    cdef object kept  # CACHE and SPARSE: a value for every row, or slot
    cdef array seen  # CACHE: the version of each row. SPARSE: the rows that are not zero
    # A pick reads few hosts, with cold caches. So instructions are small, and a whole block's room lies elsewhere.
    cdef double* register
    cdef array wide
    cdef double narrow[GROUP]

    def __init__(self, Op op, Level level, bint boxed, data, Instruction a=None, Instruction b=None,
                 Instruction c=None):
        self.op, self.level, self.boxed, self.data, self.a, self.b, self.c = op, level, boxed, data, a, b, c
        self.code = data if op == KERNEL or op == INPUT or op == GIVEN else 0
        self.steady = op == SPARSE or (
            op not in (INPUT, GIVEN, RANDOM)
            and (a is None or a.steady) and (b is None or b.steady) and (c is None or c.steady)
        )
        if op == CACHE or op == SPARSE:
            self.kept, self.seen = [] if boxed else array("d"), array("I")

    cdef inline double* room_for(self, int n) except NULL:
        if n > GROUP and self.wide is None:
            self.wide = array("d", [0]) * BLOCK
        self.register = doubles(self.wide) if n > GROUP else self.narrow
        self.numbers = self.register
        return self.register


cdef double ZEROS[BLOCK]


cdef inline void fill(double* out, double value, int n) noexcept:
    cdef int i
    for i in range(n):
        out[i] = value


@cython.final
cdef class Machine:
    """Evaluates instructions for one request at a time. An instruction must stay with one machine."""

    cdef Table table
    cdef list inputs
    cdef uint64_t seed, clock
    cdef Span request
    cdef bint blank  # sparse terms count as zero, and the request is not looked at

    def __init__(self, Table table not None):
        self.table = table
        self.begin([], 0)

    cpdef begin(self, list inputs, uint64_t seed):
        """Starts a request. The seed settles `random` and ties."""
        self.inputs, self.seed = inputs, seed
        self.request = self.span(0, 1, NULL)
        self.table.settle_ranks()

    def values(self, Instruction root not None, int first, int count):
        cdef array found = clone(self.table.until, max(count, 0), False)
        cdef Span hosts
        cdef int done
        if first < 0 or first + count > self.table.rows or root.level != HOST or root.boxed:
            raise ValueError("not a number for each of these rows")
        for done in range(0, count, BLOCK):
            hosts = self.span(first + done, min(<int>BLOCK, count - done), NULL)
            self.run(root, &hosts)
            memcpy(doubles(found) + done, root.numbers, hosts.n * sizeof(double))
        return found

    cdef inline Span span(self, int first, int n, Span* hosts) noexcept:
        self.clock += 1
        return Span(first, n, self.clock, hosts)

    cdef int run(self, Instruction step, Span* span) except -1:
        cdef double* out
        cdef int i
        if step.op == BROADCAST:
            return self.broadcast(step, span.n)
        if step.level == REQUEST:
            if step.steady and step.stamp:
                return 0
            span = &self.request
        if step.stamp == span.stamp:
            return 0
        out = step.room_for(span.n)
        if step.op == KERNEL:
            self.run_operands(step, span)
            compute(step.code, out, step.a.numbers, (step.a if step.b is None else step.b).numbers,
                    (step.a if step.c is None else step.c).numbers, span.n)
        elif step.op == COLUMN or step.op == USER_COLUMN:
            if step.op == USER_COLUMN:
                self.table.rest_on_users(span.hosts.first, span.hosts.n)
            if len(<array>step.data) < span.first + span.n:
                raise ValueError("a column is shorter than its table")
            step.numbers = doubles(step.data) + span.first
        elif step.op == BRANCH:
            self.branch(step, span)
        elif step.op == CACHE:
            self.recall(step, span)
        elif step.op == SUM or step.op == PRODUCT:
            self.fold(step, span)
        elif step.op == SPARSE:
            self.scatter(step, span)
        elif step.op == SPREAD:
            self.spread(step, span)
        elif step.op == RANDOM:
            for i in range(span.n):
                out[i] = <int>(1 + ((mix(self.seed + 0x9e3779b97f4a7c15ULL * (span.first + i + 1)) >> 32) * 100 >> 32))
        elif step.op == GIVEN:
            out[0] = self.inputs[step.code] is not None
        elif step.op == CONSTANT or step.op == INPUT:
            value = step.data if step.op == CONSTANT else self.inputs[step.code]
            if value is None:
                value = 1.0
            if step.boxed:
                step.objects = [value]
            else:
                out[0] = value
        else:
            self.run_operands(step, span)
            self.convert(step, span)
        step.stamp = span.stamp

    cdef inline int run_operands(self, Instruction step, Span* span) except -1:
        self.run(step.a, span)
        if step.b is not None:
            self.run(step.b, span)
        if step.c is not None:
            self.run(step.c, span)

    cdef inline int broadcast(self, Instruction step, int n) except -1:
        if n <= step.width and (n > GROUP or step.width <= GROUP) and (step.steady or step.stamp == self.request.stamp):
            return 0
        self.run(step.a, &self.request)
        step.width, step.stamp = n, self.request.stamp
        if step.boxed:
            step.objects = step.a.objects[:1] * n
        else:
            fill(step.room_for(n), step.a.numbers[0], n)

    cdef int convert(self, Instruction step, Span* span) except -1:
        # A BROADCAST may be longer than the span, so lists of objects are cut to that.
        cdef Instruction a = step.a
        cdef int i
        if step.op == BOX:
            step.objects = [a.numbers[i] for i in range(span.n)]
        elif step.op == TEXT_COLUMN:
            step.objects = [(<dict>step.data).get(span.first + i, a.numbers[i]) for i in range(span.n)]
        elif step.op == UNBOX:
            for i in range(span.n):
                step.register[i] = a.objects[i]
        elif step.b is None:
            step.objects = [step.data(a.objects[i]) for i in range(span.n)]
        else:
            step.objects = [step.data(a.objects[i], step.b.objects[i]) for i in range(span.n)]

    cdef int branch(self, Instruction step, Span* span) except -1:
        cdef Instruction test = step.a, taken
        cdef int seen = 3, i
        self.run(test, span)
        if test.level == REQUEST and test.numbers[0] != test.numbers[0]:
            fill(step.register, test.numbers[0], span.n)
            step.objects = [test.numbers[0]] * span.n
            return 0
        if test.level != SESSION or span.hosts.n == 1:  # many hosts' sessions seldom agree, so a look would not pay
            seen = outcomes(test.numbers, 1 if test.level == REQUEST else span.n)
        if seen != 3:
            taken = step.b if seen == 1 else step.c
            self.run(taken, span)
            step.numbers, step.objects = taken.numbers, taken.objects
            return 0
        self.run_operands(step, span)
        if step.boxed:
            step.objects = [
                test.numbers[i] if test.numbers[i] != test.numbers[i]
                else (step.b if test.numbers[i] != 0 else step.c).objects[i]
                for i in range(span.n)
            ]
        else:
            compute(SELECT, step.register, test.numbers, step.b.numbers, step.c.numbers, span.n)

    cdef int recall(self, Instruction step, Span* span) except -1:
        cdef Span* hosts = span if step.level == HOST else span.hosts
        if step.filled != hosts.stamp:
            self.refresh(step, hosts.first, hosts.first + hosts.n)
            step.filled = hosts.stamp
        if step.boxed:
            step.objects = step.kept[span.first:span.first + span.n]
        else:
            step.numbers = doubles(step.kept) + span.first

    cdef int refresh(self, Instruction step, int row, int end) except -1:
        cdef int missing = (self.table.rows if step.level == HOST else self.table.slots) - len(step.kept), slot, stop
        cdef Span stale, sessions
        if missing > 0:
            step.kept.extend([0] * missing if step.boxed else array("d", [0]) * missing)
        grow(step.seen, self.table.rows, 0)
        cdef unsigned* seen = step.seen.data.as_uints
        cdef unsigned* version = self.table.version.data.as_uints
        while memcmp(seen + row, version + row, (end - row) * sizeof(unsigned)):
            while seen[row] == version[row]:
                row += 1
            stale = self.span(row, 1, NULL)
            if step.level == HOST:
                while row + stale.n < end and seen[row + stale.n] != version[row + stale.n]:
                    stale.n += 1
                self.keep(step, &stale)
            else:
                stop = ints(self.table.start)[row] + ints(self.table.count)[row]
                for slot in range(ints(self.table.start)[row], stop, BLOCK):
                    sessions = self.span(slot, min(<int>BLOCK, stop - slot), &stale)
                    self.keep(step, &sessions)
            memcpy(seen + row, version + row, stale.n * sizeof(unsigned))
            row += stale.n

    cdef int keep(self, Instruction step, Span* span) except -1:
        self.run(step.a, span)
        if step.boxed:
            step.kept[span.first:span.first + span.n] = step.a.objects[:span.n]
        else:
            memcpy(doubles(step.kept) + span.first, step.a.numbers, span.n * sizeof(double))

    cdef int scatter(self, Instruction step, Span* span) except -1:
        cdef int row
        step.numbers = ZEROS
        if self.blank:
            return 0
        self.run(step.a, span)
        found = step.a.objects[0]
        if type(found) is not dict:
            fill(step.register, found, span.n)
            step.numbers = step.register
        elif found:
            grow(step.kept, self.table.rows, 0)
            if step.filled != self.request.stamp:
                for row in ints(step.seen)[:len(step.seen)]:
                    doubles(step.kept)[row] = 0
                step.seen, step.filled = clone(step.seen, len(<dict>found), True), self.request.stamp
                for position, (row, value) in enumerate((<dict>found).items()):
                    if not 0 <= row < self.table.rows:
                        raise IndexError(row)
                    ints(step.seen)[position], doubles(step.kept)[row] = row, value
            step.numbers = doubles(step.kept) + span.first

    cdef int spread(self, Instruction step, Span* span) except -1:
        cdef int* owner = ints(self.table.owner) + span.first
        cdef int i, first = span.hosts.first
        self.run(step.a, span.hosts)
        if step.boxed:
            step.objects = [step.a.objects[owner[i] - first] for i in range(span.n)]
        else:
            for i in range(span.n):
                step.register[i] = step.a.numbers[owner[i] - first]

    cdef int fold(self, Instruction step, Span* hosts) except -1:
        """Adds or multiplies each host's sessions strictly in order, so that rounding is Perl's."""
        cdef int* start = ints(self.table.start) + hosts.first
        cdef int* count = ints(self.table.count) + hosts.first
        cdef int* room = ints(self.table.room) + hosts.first
        cdef int host = 0, run_end, slot, stop, i, low, high
        cdef const double* values
        cdef double total
        cdef Span sessions
        fill(step.register, step.op == PRODUCT, hosts.n)
        while host < hosts.n:
            # Hosts whose slots adjoin are evaluated together, spare slots and all.
            run_end = host + 1
            while run_end < hosts.n and start[run_end] == start[run_end - 1] + room[run_end - 1]:
                run_end += 1
            slot, stop = start[host], start[run_end - 1] + count[run_end - 1]
            while slot < stop:
                sessions = self.span(slot, min(<int>BLOCK, stop - slot), hosts)
                self.run(step.a, &sessions)
                values = step.a.numbers
                while host < run_end:
                    low, high = start[host] - slot, start[host] + count[host] - slot
                    total = step.register[host]
                    if step.op == SUM:
                        for i in range(max(low, 0), min(high, sessions.n)):
                            total += values[i]
                    else:
                        for i in range(max(low, 0), min(high, sessions.n)):
                            total *= values[i]
                    step.register[host] = total
                    if high > sessions.n:
                        break
                    host += 1
                slot += sessions.n
            host = run_end


include "search.pxi"
