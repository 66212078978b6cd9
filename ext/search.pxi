# Finds the best hosts without computing every host's value. Included by evaluator.pyx.
#
# Most of a policy is steady: it depends on the host and not on the request. For each group of 16 rows, and each
# block of 16 groups, the search keeps the range of every largest steady part. A pick puts those ranges and the
# request's own values through the rest of the policy, which gives a floor under the values in that block or group.
# It then computes hosts in order of their floors, until no floor is left at or below the best value found.
#
# A sparse term counts as steady and zero, and the few groups in which it is not zero are always computed.

cdef extern from "bounds.h":
    ctypedef struct Range:
        double low, high
    const Range UNKNOWN, NO_HOSTS
    Range hull(Range, Range)
    Range range_of(int kernel, Range, Range, Range)
    int64_t floor_key(Range)
    double from_bits(int64_t)
    int __builtin_popcount(unsigned)
    int __builtin_ctz(unsigned)
    int __builtin_clz(unsigned)

cdef enum:
    GROUPS = BLOCK // GROUP
    ALL_GROUPS = (1 << GROUPS) - 1
    WORTH_ONE_PASS = 10  # with this many groups of a block to compute, those between them cost less than gaps
    # What is known of each row:
    COVERED = 1  # its values are within the ranges
    WATCHED = 2  # it is in `absent`

cdef struct Bound:  # one step of the policy, on ranges; each number is a position in `ranges`
    int kernel, result, a, b, c

cdef struct Block:
    unsigned stale  # these three have a bit for each group
    unsigned computed
    unsigned forced
    bint opened  # its groups have floors
    int64_t floor  # of the groups that are not computed
    int64_t lowest  # of those that are


cdef inline int64_t* keys_of(array column) noexcept:
    return <int64_t*>column.data.as_longlongs


@cython.final
cdef class Search:
    """`bounded` must be false if a column that `root` reads can change without the table being told."""

    cdef Machine machine
    cdef Table table
    cdef Instruction root
    cdef bint bounded
    cdef list caches, sparse, steady, asked  # `asked` are the request's own values
    cdef array bounds, ranges, asked_at, steady_at
    cdef int bound_count, root_at

    cdef int rows, blocks, stale_blocks
    cdef uint64_t changes_seen
    cdef double now
    cdef bytearray members, marks
    cdef array absent  # members that are not covered, since they were down
    cdef array block_states, block_ranges, group_ranges, group_floors, keys
    cdef array steady_values  # by group and then by part, so that all a pick needs of a group lies together

    cdef bytearray asked_of  # these three tell whether the last search still holds
    cdef uint64_t asked_in, asked_after
    cdef int winner, failed, wanted, found
    cdef array best_keys, best_rows
    cdef readonly uint64_t rows_computed

    def __init__(self, Machine machine not None, Instruction root not None, bint bounded):
        if root.level != HOST or root.boxed:
            raise ValueError("not a number for each row")
        self.machine, self.table, self.root, self.now = machine, machine.table, root, -DBL_MAX
        self.caches, self.sparse, self.steady, self.asked = [], [], [], []
        self.members, self.marks, self.ranges = bytearray(), bytearray(), array("d")
        self.bounds, self.asked_at, self.steady_at, self.absent, self.best_rows = [array("i") for _ in range(5)]
        self.block_ranges, self.group_ranges, self.steady_values = [array("d") for _ in range(3)]
        self.block_states, self.group_floors, self.keys, self.best_keys = [array("q") for _ in range(4)]
        self.bounded, self.changes_seen = bounded, self.table.changes
        self.collect(root, set())
        if bounded:
            self.root_at = self.plan(root, {})
            self.bound_count = len(self.bounds) * sizeof(int) // sizeof(Bound)

    cdef collect(self, Instruction step, set seen):
        if step is None or step in seen:
            return
        seen.add(step)
        if step.op == CACHE:
            self.caches.append(step)
        elif step.op == SPARSE:
            self.sparse.append(step)
        else:
            for operand in (step.a, step.b, step.c):
                self.collect(operand, seen)

    cdef int plan(self, Instruction step, dict placed) except -1:
        """Gives the step a place for its range, and notes how to fill that."""
        cdef int at
        if step.op == BROADCAST:
            step = step.a
        if step in placed:
            return placed[step]
        at = placed[step] = len(self.ranges) // 2
        self.ranges.extend([1, 100] if step.op == RANDOM else [NAN, NAN])
        if step.level == REQUEST:
            self.asked.append(step)
            self.asked_at.append(at)
        elif step.steady:
            self.steady.append(step)
            self.steady_at.append(at)
        elif step.op == KERNEL or step.op == BRANCH:
            operands = [self.plan(step.a if each is None else each, placed) for each in (step.a, step.b, step.c)]
            self.bounds.extend([SELECT if step.op == BRANCH else step.code, at, *operands])
        return at

    cdef inline Block* block(self, int number) noexcept:
        return <Block*>self.block_states.data.as_voidptr + number

    cdef inline double* steady_of(self, int group, int part) noexcept:
        return doubles(self.steady_values) + (group * len(self.steady) + part) * GROUP

    cdef inline int rows_in(self, int first, int most) noexcept:
        return max(0, min(most, self.rows - first))

    # Keeping the ranges up to date

    cpdef bint catch_up(self, int rows) except -1:
        """Refreshes the caches and ranges of about so many changed rows. True if no more are left."""
        cdef int number = 0, group
        cdef Block* block
        self.follow_table()
        while self.stale_blocks and rows > 0:
            block = self.block(number)
            if block.stale:
                while block.stale and rows > 0:
                    group = __builtin_ctz(block.stale)
                    self.summarise(number * GROUPS + group)
                    block.stale &= block.stale - 1
                    rows -= GROUP
                self.merge_groups(number)
                self.stale_blocks -= not block.stale
            number += 1
        return not self.stale_blocks

    cdef int follow_table(self) except -1:
        cdef Table table = self.table
        cdef int row
        if self.rows < table.rows:
            self.resize()
        if table.changes - self.changes_seen > CHANGES_KEPT:
            for row in range(0, self.rows, GROUP):
                self.mark_stale(row)
            self.changes_seen = table.changes
        while self.changes_seen < table.changes:
            row = table.changed[self.changes_seen % CHANGES_KEPT]
            if self.members[row] or self.marks[row] & COVERED:
                self.mark_stale(row)
            self.changes_seen += 1

    cdef resize(self):
        cdef int row, before = self.rows
        self.rows = self.table.rows
        self.blocks = (self.rows + BLOCK - 1) // BLOCK
        self.members.extend(b"\1" * (self.rows - before))  # until a pick says otherwise
        self.marks.extend(bytes(self.rows - before))
        grow(self.keys, self.blocks * BLOCK, 0)
        grow(self.block_states, self.blocks * sizeof(Block) // sizeof(int64_t), 0)
        grow(self.group_floors, self.blocks * GROUPS, 0)
        grow(self.block_ranges, self.blocks * 2 * len(self.steady), 0)
        grow(self.group_ranges, self.blocks * GROUPS * 2 * len(self.steady), 0)
        grow(self.steady_values, self.blocks * BLOCK * len(self.steady), 0)
        for row in range(before, self.rows):
            self.mark_stale(row)

    cdef inline void mark_stale(self, int row) noexcept:
        cdef Block* block = self.block(row // BLOCK)
        self.stale_blocks += not block.stale
        block.stale |= 1 << (row % BLOCK // GROUP)

    cdef int follow_members(self, bytearray members) except -1:
        """Ranges may cover too many rows, but never too few: a host that has joined or come back must be added."""
        cdef const unsigned char* given = members
        cdef unsigned char* member = self.members
        cdef unsigned char* marks = self.marks
        cdef const double* until = doubles(self.table.until)
        cdef int first, row, kept = 0
        for first in range(0, self.rows, BLOCK):
            if memcmp(member + first, given + first, self.rows_in(first, BLOCK)):
                for row in range(first, first + self.rows_in(first, BLOCK)):
                    if given[row] and not member[row] and not marks[row] & COVERED:
                        self.mark_stale(row)
                    member[row] = given[row]
        for row in ints(self.absent)[:len(self.absent)]:
            if member[row] and not marks[row] & COVERED:
                if not until[row] >= self.now:
                    ints(self.absent)[kept] = row
                    kept += 1
                    continue
                self.mark_stale(row)
            marks[row] &= ~WATCHED
        if kept < len(self.absent):
            del self.absent[kept:]

    cdef int summarise(self, int group) except -1:
        cdef int first = group * GROUP, n = self.rows_in(first, GROUP), parts = len(self.steady), i, part
        cdef const unsigned char* member = self.members
        cdef unsigned char* marks = self.marks
        cdef Range* ranges = <Range*>doubles(self.group_ranges) + group * parts
        cdef Instruction step
        cdef Span hosts
        cdef bint any_covered = False
        for i in range(first, first + n):
            marks[i] &= ~COVERED
            if member[i] and doubles(self.table.until)[i] >= self.now:
                marks[i] |= COVERED
                any_covered = True
            elif member[i] and not marks[i] & WATCHED:
                marks[i] |= WATCHED
                self.absent.append(i)
        for part in range(parts):
            ranges[part] = NO_HOSTS
        if not any_covered:
            return 0
        for step in self.caches:
            self.machine.refresh(step, first, first + n)
        hosts = self.machine.span(first, n, NULL)
        self.machine.blank = True
        try:
            for part in range(parts):
                step = self.steady[part]
                self.machine.run(step, &hosts)
                memcpy(self.steady_of(group, part), step.numbers, n * sizeof(double))
                for i in range(n):
                    if marks[first + i] & COVERED:
                        ranges[part] = hull(ranges[part], Range(step.numbers[i], step.numbers[i]))
        finally:
            self.machine.blank = False

    cdef void merge_groups(self, int number) noexcept:
        cdef int parts = len(self.steady), part, group
        cdef Range* whole = <Range*>doubles(self.block_ranges) + number * parts
        cdef const Range* groups = <Range*>doubles(self.group_ranges) + number * GROUPS * parts
        for part in range(parts):
            whole[part] = NO_HOSTS
            for group in range((self.rows_in(number * BLOCK, BLOCK) + GROUP - 1) // GROUP):
                whole[part] = hull(whole[part], groups[group * parts + part])

    # Searching

    def choose(self, bytearray members not None, double now):
        """The row of lowest nonnegative value among the live members, or -1; and a row that failed, or -1."""
        self.start(members, now)
        self.search(0)
        self.winner = self.draw(keys_of(self.best_keys)[0]) if self.found else -1
        return self.winner, self.failed

    def leaders(self, bytearray members not None, double now, int count):
        """The rows and values of the best usable hosts. It goes on from where `choose` stopped."""
        cdef int number, i
        if count < 1:
            return []
        if not (members is self.asked_of and now == self.now and self.asked_in == self.machine.request.stamp
                and self.asked_after == self.table.changes and self.rows == self.table.rows):
            self.choose(members, now)
        if self.winner < 0:
            return []
        self.want(min(count, self.rows))
        self.offer(self.winner)
        for number in range(self.blocks):
            if self.block(number).lowest < self.limit():
                self.offer_groups(number, self.block(number).computed)
        self.search(1)
        return [
            (ints(self.best_rows)[i], from_bits(keys_of(self.best_keys)[i]))
            for i in range(self.found)
            if keys_of(self.best_keys)[i] < LAST_RESORT
        ]

    cdef int start(self, bytearray members, double now) except -1:
        """Gives each block its floor, and computes the hosts that have none."""
        cdef Block* block
        cdef int number
        cdef bint bounded
        if len(members) < self.table.rows:
            raise ValueError("not a membership for each row")
        if self.rows < self.table.rows:
            self.resize()
        self.now, self.winner, self.failed, self.asked_of = now, -1, -1, members
        self.asked_in, self.asked_after = self.machine.request.stamp, self.table.changes
        self.want(1)
        for number in range(self.blocks):
            block = self.block(number)
            block.computed, block.forced, block.opened, block.lowest = 0, 0, False, UNAVAILABLE
        self.follow_members(members)
        bounded = self.bounded and self.blocks > 1 and self.read_request()
        if bounded:
            self.catch_up(INT_MAX)
        for number in range(self.blocks):
            block = self.block(number)
            block.floor = self.floor_of(self.block_ranges, number) if bounded else -1
            if block.floor < 0:
                block.forced, block.floor = ALL_GROUPS, UNAVAILABLE
            if block.forced:
                self.compute(number, block.forced)

    cdef bint read_request(self) except -1:
        """False if a sparse term has a value for every host."""
        cdef Machine machine = self.machine
        cdef Instruction step
        cdef int i, row
        for step in self.sparse:
            machine.run(step.a, &machine.request)
            if type(step.a.objects[0]) is not dict:
                return False
            for row in <dict>step.a.objects[0]:
                if 0 <= row < self.rows:
                    self.block(row // BLOCK).forced |= 1 << (row % BLOCK // GROUP)
        for i in range(len(self.asked)):
            step = self.asked[i]
            machine.run(step, &machine.request)
            (<Range*>doubles(self.ranges))[ints(self.asked_at)[i]] = Range(step.numbers[0], step.numbers[0])
        return True

    cdef int64_t floor_of(self, array summaries, int number) noexcept:
        cdef int parts = len(self.steady), i
        cdef const Range* steady = <Range*>doubles(summaries) + number * parts
        cdef Range* ranges = <Range*>doubles(self.ranges)
        cdef const Bound* bound = <Bound*>ints(self.bounds)
        if parts and steady[0].low > steady[0].high:
            return UNAVAILABLE
        for i in range(parts):
            ranges[ints(self.steady_at)[i]] = steady[i]
        for i in range(self.bound_count):
            ranges[bound.result] = range_of(bound.kernel, ranges[bound.a], ranges[bound.b], ranges[bound.c])
            bound += 1
        return floor_key(ranges[self.root_at])

    cdef int search(self, int margin) except -1:
        """With a margin of 0, it finds every host that ties with the last one wanted."""
        cdef int number, best
        cdef int64_t limit
        while self.blocks:
            best, limit = 0, min(self.limit() - margin, UNAVAILABLE - 1)
            for number in range(1, self.blocks):
                if self.block(number).floor < self.block(best).floor:
                    best = number
            if self.block(best).floor > limit:
                break
            self.visit(best, limit)

    cdef int visit(self, int number, int64_t limit) except -1:
        """The first visit takes only the most promising group, which often lowers the limit below all others."""
        cdef Block* block = self.block(number)
        cdef int64_t* floors = keys_of(self.group_floors) + number * GROUPS
        cdef int groups = (self.rows_in(number * BLOCK, BLOCK) + GROUP - 1) // GROUP, group, best = -1
        cdef unsigned chosen = 0
        for group in range(groups):
            if not block.computed >> group & 1:
                if not block.opened:
                    floors[group] = self.floor_of(self.group_ranges, number * GROUPS + group)
                if floors[group] <= limit:
                    chosen |= 1 << group
                    if best < 0 or floors[group] < floors[best]:
                        best = group
        if chosen:
            self.compute(number, chosen if block.opened else 1 << best)
        block.opened, block.floor = True, UNAVAILABLE
        for group in range(groups):
            if not block.computed >> group & 1:
                block.floor = min(block.floor, floors[group])

    cdef int compute(self, int number, unsigned groups) except -1:
        cdef Block* block = self.block(number)
        cdef int low = __builtin_ctz(groups), high = 32 - __builtin_clz(groups), group
        cdef int64_t lowest = UNAVAILABLE
        if __builtin_popcount(groups) >= WORTH_ONE_PASS:
            groups = ((1 << high) - (1 << low)) & ~block.computed
            lowest = self.rank(number * BLOCK + low * GROUP, (high - low) * GROUP, False)
        else:
            for group in range(low, high):
                if groups >> group & 1:
                    lowest = min(lowest, self.rank(number * BLOCK + group * GROUP, GROUP, not block.forced >> group & 1))
        block.computed |= groups
        block.lowest = min(block.lowest, lowest)
        if lowest < self.limit():
            self.offer_groups(number, groups)

    cdef int64_t rank(self, int first, int most, bint is_plain) except -1:
        """Gives these rows their keys, and returns the lowest. A plain group's steady parts are known already."""
        cdef Instruction step
        cdef int n = self.rows_in(first, most), any_failed, i
        cdef const unsigned char* member = self.members
        cdef int64_t* keys = keys_of(self.keys) + first
        cdef int64_t lowest
        cdef Span hosts
        if not memchr(member + first, 1, n):
            for i in range(n):
                keys[i] = UNAVAILABLE
            return UNAVAILABLE
        hosts = self.machine.span(first, n, NULL)
        for i in range(len(self.steady) if is_plain else 0):
            step = self.steady[i]
            step.numbers, step.stamp = self.steady_of(first // GROUP, i), hosts.stamp
        self.machine.run(self.root, &hosts)
        self.rows_computed += n
        lowest = rank_hosts(
            keys, self.root.numbers, doubles(self.table.until) + first, member + first, self.now, n, &any_failed
        )
        if any_failed:
            i = first + nth_equal(keys, LAST_RESORT, 0)
            self.failed = i if self.failed < 0 else min(self.failed, i)
        return lowest

    cdef int want(self, int count) except -1:
        grow(self.best_keys, count, 0)
        grow(self.best_rows, count, 0)
        self.wanted, self.found = count, 0

    cdef inline int64_t limit(self) noexcept:
        """The key that a host must be below, to be among those wanted."""
        return keys_of(self.best_keys)[self.found - 1] if self.found and self.found == self.wanted else UNAVAILABLE

    cdef void offer_groups(self, int number, unsigned groups) noexcept:
        cdef const int64_t* keys = keys_of(self.keys)
        cdef int first, row
        cdef int64_t limit = self.limit()
        while groups:
            first = number * BLOCK + __builtin_ctz(groups) * GROUP
            groups &= groups - 1
            for row in range(first, first + self.rows_in(first, GROUP)):
                if keys[row] < limit and row != self.winner:
                    self.offer(row)
                    limit = self.limit()

    cdef void offer(self, int row) noexcept:
        cdef int64_t key = keys_of(self.keys)[row]
        cdef int64_t* keys = keys_of(self.best_keys)
        cdef int* rows = ints(self.best_rows)
        self.found = min(self.found + 1, self.wanted)
        cdef int at = self.found - 1
        while at and keys[at - 1] > key:
            keys[at], rows[at] = keys[at - 1], rows[at - 1]
            at -= 1
        keys[at], rows[at] = key, row

    cdef int draw(self, int64_t key) noexcept:
        """One of the rows with this key, evenly, and the same for a seed whichever groups were computed."""
        cdef const int64_t* keys = keys_of(self.keys)
        cdef int chosen = -1, ties = 0, number, first, n, sweep
        cdef unsigned groups
        for sweep in range(2):  # the first counts the ties, and the second stops at the one drawn
            for number in range(self.blocks):
                groups = self.block(number).computed if self.block(number).lowest == key else 0
                while groups:
                    first = number * BLOCK + __builtin_ctz(groups) * GROUP
                    n = self.rows_in(first, BLOCK if groups == ALL_GROUPS else GROUP)
                    groups = 0 if groups == ALL_GROUPS else groups & groups - 1
                    n = count_equal(keys + first, key, n)
                    if sweep and chosen < n:
                        return first + nth_equal(keys + first, key, chosen)
                    ties += n
                    chosen -= n
            chosen = mix(self.machine.seed) % ties
        return -1


cdef inline int nth_equal(const int64_t* keys, int64_t key, int n) noexcept:
    cdef int position = 0
    while keys[position] != key or n:
        n -= keys[position] == key
        position += 1
    return position
