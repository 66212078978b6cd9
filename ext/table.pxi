# Hosts, sessions and users in contiguous columns. Included by evaluator.pyx.

cdef enum:
    FIGURES = 10  # in a session's row, after its id and uid
    AVERAGES = FIGURES + 1  # for each user: the figures, then the count of sessions
    KNOWN = 2 * AVERAGES  # the user column, after the averages and their ranks, that is 1 if there is history
    # Session columns: the figures, then these.
    ID = FIGURES
    PEAK_MEM
    PEAK_RAM
    OWN_COLUMNS
    CHANGES_KEPT = 4096
    MEM = 1
    RAM = 2


cdef inline double* doubles(object column) noexcept:
    return (<array>column).data.as_doubles


cdef inline int* ints(array column) noexcept:
    return column.data.as_ints


cdef inline double or_one(double value) noexcept:
    return value if value == value else 1


cdef inline double as_double(object number) except? -1:
    return <double><uint64_t>number if type(number) is int else <double>number  # the first makes no float


cdef grow(array column, Py_ssize_t length, fill):
    if len(column) < length:
        column.extend(array(column.typecode, [fill]) * (length - len(column)))


cdef class Table:
    """A host is a row. Its sessions are adjacent slots, with spare room so that a report fits in place."""

    cdef readonly int rows, users
    cdef readonly array until  # a host is a candidate up to this time
    cdef readonly array missers  # users whose picks of the host never became sessions
    cdef array version  # rises when anything about a row changes
    cdef uint64_t changes  # how often that has happened
    cdef int changed[CHANGES_KEPT]  # a ring of the latest rows
    # 1 for a row if anything computed since its last change has read a user's figures. When a session ends, only
    # such rows among the user's have changed for a policy.
    cdef array rests_on_users
    cdef array start, count, room
    cdef dict host_columns  # name -> the values, and whether each row has one

    cdef readonly int slots
    cdef int wasted
    cdef list session_columns
    cdef array owner, user, next_slot, previous_slot  # each user's sessions form a linked list

    # User columns are numbered: the averages, then their ranks. Those in use are copied to each session.
    cdef list user_columns, copies
    cdef array first_slot, copied  # the numbers of the columns that have a copy
    # One ended session can move everyone's rank, so copies of ranks wait until a policy reads them. Until then,
    # `moves` holds the averages that were replaced and their replacements, and a copy that is NaN must be looked up.
    cdef dict moves
    cdef bint ranks_moved
    cdef dict uncopied  # for a new copy, how many of the first rows still lack it

    def __init__(self):
        self.until, self.missers = array("d"), array("d")
        self.version, self.start, self.count, self.room = array("I"), array("i"), array("i"), array("i")
        self.rests_on_users = array("b")
        self.host_columns, self.moves, self.uncopied = {}, {}, {}
        self.session_columns = [array("d") for _ in range(OWN_COLUMNS)]
        self.owner, self.user, self.next_slot, self.previous_slot = [array("i") for _ in range(4)]
        self.user_columns = [array("d") for _ in range(AVERAGES)] + [None] * AVERAGES + [array("d")]
        self.copies = [None] * (KNOWN + 1)
        self.first_slot, self.copied = array("i"), array("i")

    cdef inline int touch(self, int row) except -1:
        if not 0 <= row < self.rows:
            raise IndexError(row)
        self.version.data.as_uints[row] += 1
        self.changed[self.changes % CHANGES_KEPT] = row
        self.changes += 1
        self.rests_on_users.data.as_chars[row] = 0

    cdef inline void rest_on_users(self, int first, int n) noexcept:
        memset(self.rests_on_users.data.as_chars + first, 1, n)

    cdef inline int user_changed_at(self, int slot) except -1:
        if self.rests_on_users.data.as_chars[ints(self.owner)[slot]]:
            self.touch(ints(self.owner)[slot])

    def add_rows(self, int count):
        self.rows += count
        grow(self.until, self.rows, -INFINITY)
        grow(self.missers, self.rows, 0)
        grow(self.version, self.rows, 1)
        grow(self.start, self.rows, self.slots)
        grow(self.rests_on_users, self.rows, 0)
        grow(self.count, self.rows, 0)
        grow(self.room, self.rows, 0)
        for column, present in self.host_columns.values():
            grow(column, self.rows, 1)
            grow(present, self.rows, 0)

    def host_column(self, str name):
        if name not in self.host_columns:
            self.host_columns[name] = array("d", [1]) * self.rows, array("d", [0]) * self.rows
        return self.host_columns[name][0]

    def host_presence(self, str name):
        return self.host_columns[name][1]

    def drop_host_column(self, str name):
        del self.host_columns[name]

    def set_terms(self, int row, dict terms, bint whole):
        """Writes the terms that have a column. With `whole`, the other columns lose their value."""
        self.touch(row)
        for name, (column, present) in self.host_columns.items():
            value = terms.get(name)
            if value is not None:
                doubles(column)[row], doubles(present)[row] = value, 1
            elif whole:
                doubles(column)[row], doubles(present)[row] = 1, 0

    def set_missers(self, int row, double count):
        self.touch(row)
        doubles(self.missers)[row] = count

    def add_user(self):
        self.users += 1
        self.first_slot.append(-1)
        for column in self.user_columns[:AVERAGES]:
            column.append(NAN)
        self.user_columns[KNOWN].append(0)
        return self.users - 1

    def set_user(self, int user, averages):
        """Sets a user's averages, NaN for no history, and brings ranks and that user's sessions into step."""
        cdef int figure, slot
        cdef double before, after
        cdef double* column
        if not 0 <= user < self.users or len(averages) != AVERAGES:
            raise IndexError(user)
        for figure in range(AVERAGES):
            column = doubles(self.user_columns[figure])
            before, after = column[user], averages[figure]
            column[user] = after
            ranks = self.user_columns[AVERAGES + figure]
            if ranks is not None and before != after:
                (<Ranks>ranks).move(user, before, after)
                self.note_move(AVERAGES + figure, before, after)
        doubles(self.user_columns[KNOWN])[user] = after == after
        slot = ints(self.first_slot)[user] if self.copied else -1
        while slot >= 0:
            self.copy_user(slot)
            self.user_changed_at(slot)
            slot = ints(self.next_slot)[slot]

    cdef int note_move(self, int number, double before, double after) except -1:
        if number in self.moves:
            befores, afters = self.moves[number]
            self.ranks_moved = True
            if len(befores) <= MOVES_KEPT:
                befores.append(before)
                afters.append(after)

    def user_column(self, int number):
        """Ranks are worked out when first asked for, and kept up to date from then on."""
        self.fill_user_column(number, INT_MAX)
        return self.user_columns[number]

    cpdef bint fill_user_column(self, int number, int users) except -1:
        """Does the work of `user_column` for so many users. True if none is left."""
        if not AVERAGES <= number < KNOWN:
            return True
        if self.user_columns[number] is None:
            self.user_columns[number] = Ranks(self.user_columns[number - AVERAGES])
        cdef Ranks ranks = self.user_columns[number]
        ranks.fill(users)
        return not ranks.unfilled

    def session_column(self, int number):
        """Numbered: a session's figures, then the user columns."""
        self.fill_session_column(number, INT_MAX)
        return self.session_columns[number] if number < FIGURES else self.copies[number - FIGURES]

    cpdef bint fill_session_column(self, int number, int amount) except -1:
        """Does the work of `session_column` for about so many users and sessions. True if none is left."""
        cdef int row, slot
        if number < FIGURES:
            return True
        number -= FIGURES
        if not self.fill_user_column(number, amount):
            return False
        if self.copies[number] is None:
            self.copies[number], self.uncopied[number] = array("d", [1]) * self.slots, self.rows
            self.copied.append(number)
            if AVERAGES <= number < KNOWN:
                self.moves[number] = array("d"), array("d")
        row = self.uncopied.get(number, 0)
        if not row:
            return True
        while row and amount > 0:
            row -= 1
            amount -= 1 + ints(self.count)[row]
            for slot in range(ints(self.start)[row], ints(self.start)[row] + ints(self.count)[row]):
                self.copy_figure(number, slot)
        self.uncopied[number] = row
        self.settle_ranks()
        return not row

    def session_presence(self, int number):
        """1 for each session that has a value in that column, or None if all have."""
        return self.session_column(FIGURES + KNOWN) if number >= FIGURES else None

    cdef inline void copy_user(self, int slot) noexcept:
        cdef int number
        for number in ints(self.copied)[:len(self.copied)]:
            self.copy_figure(number, slot)

    cdef inline void copy_figure(self, int number, int slot) noexcept:
        if AVERAGES <= number < KNOWN:
            doubles(self.copies[number])[slot] = NAN
            self.ranks_moved = True
        else:
            doubles(self.copies[number])[slot] = or_one(doubles(self.user_columns[number])[ints(self.user)[slot]])

    cdef int settle_ranks(self) except -1:
        if self.ranks_moved:
            self.ranks_moved = False
            for number, (befores, afters) in self.moves.items():
                self.settle_copy(number, ordered_numbers(befores), ordered_numbers(afters), len(befores) > MOVES_KEPT)
                del befores[:], afters[:]

    cdef int settle_copy(self, int number, array befores, array afters, bint lost_count) except -1:
        cdef Ranks ranks = self.user_columns[number]
        cdef double* copy = doubles(self.copies[number])
        cdef const double* averages = doubles(ranks.averages)
        cdef const int* user = ints(self.user)
        cdef int slot, left = len(befores), came = len(afters)
        cdef double rank, average
        for slot in range(self.slots):
            if user[slot] < 0:
                continue
            average = averages[user[slot]]
            if lost_count or copy[slot] != copy[slot]:
                rank = or_one(ranks.rank_of(average))
            else:
                rank = copy[slot] + count_below(doubles(afters), came, average)
                rank -= count_below(doubles(befores), left, average)
            if rank != copy[slot]:
                copy[slot] = rank
                self.user_changed_at(slot)

    def copy_from(self, Table source not None, host_names, session_numbers):
        """Becomes a table that can only be read, with those columns as they are now."""
        source.settle_ranks()
        self.rows, self.slots = source.rows, source.slots
        self.until, self.missers, self.version = source.until[:], source.missers[:], source.version[:]
        self.start, self.count, self.room = source.start[:], source.count[:], source.room[:]
        self.host_columns = {name: (source.host_column(name)[:], source.host_presence(name)[:]) for name in host_names}
        self.owner, self.rests_on_users = source.owner[:], source.rests_on_users[:]
        for number in session_numbers:
            if number < FIGURES:
                self.session_columns[number] = source.session_columns[number][:]
                continue
            for number in (number - FIGURES, KNOWN):
                if source.copies[number] is not None and self.copies[number] is None:
                    self.copies[number] = source.copies[number][:]

    def sessions_by_row(self, int user):
        cdef dict found = {}
        cdef int slot = self.first_slot[user]
        while slot >= 0:
            row = ints(self.owner)[slot]
            found[row] = found.get(row, 0.0) + 1.0
            slot = ints(self.next_slot)[slot]
        return found

    def sessions(self, int row):
        """Each as [id, user, figures..., peak mem, peak ram], in order of id."""
        cdef int first = self.start[row]
        return [self.session(slot) for slot in range(first, first + ints(self.count)[row])]

    def revise_sessions(self, int row):
        """The slot of a host's first session, for a caller that is about to write new figures of the same sessions."""
        self.touch(row)
        return ints(self.start)[row]

    def peaks(self, int row):
        """Each session's peak mem, and then each one's peak ram."""
        cdef int first = self.start[row], last = first + self.count[row]
        return self.session_columns[PEAK_MEM][first:last] + self.session_columns[PEAK_RAM][first:last]

    cdef list session(self, int slot):
        cdef list fields = [<uint64_t>doubles(self.session_columns[ID])[slot], ints(self.user)[slot]]
        cdef int number
        for number in range(OWN_COLUMNS):
            if number != ID:
                fields.append(whole(doubles(self.session_columns[number])[slot]))
        return fields

    def set_sessions(self, int row, list sessions, user_of_uid):
        """Replaces a host's sessions with rows of [id, uid, figures...], sorted by id.

        Returns the sessions that ended, as `sessions` gives them, and the uids of those that began.
        """
        cdef list ended = [], begun = []
        cdef int n = len(sessions), index, number, slot, last, user
        cdef double* columns[OWN_COLUMNS]
        cdef array peaks = clone(self.until, 2 * n, n > 0), users = clone(self.user, n, False)
        cdef double identifier
        self.touch(row)
        slot = ints(self.start)[row]
        last = slot + ints(self.count)[row]
        for number in range(OWN_COLUMNS):  # a host's slots are seldom in the cache when it reports
            for index in range(slot, last, 8):
                __builtin_prefetch(doubles(self.session_columns[number]) + index)
        for index in range(n):
            fields = sessions[index]
            identifier, user = as_double(fields[0]), user_of_uid[fields[1]]
            if len(fields) < 2 + FIGURES or not 0 <= user < self.users:
                raise ValueError(fields)
            ints(users)[index] = user
            while slot < last and doubles(self.session_columns[ID])[slot] < identifier:
                ended.append(self.session(slot))
                slot += 1
            if slot < last and doubles(self.session_columns[ID])[slot] == identifier:
                doubles(peaks)[2 * index] = doubles(self.session_columns[PEAK_MEM])[slot]
                doubles(peaks)[2 * index + 1] = doubles(self.session_columns[PEAK_RAM])[slot]
                slot += 1
            else:
                begun.append(fields[1])
        ended += [self.session(index) for index in range(slot, last)]

        self.resize_row(row, n)
        for number in range(OWN_COLUMNS):
            columns[number] = doubles(self.session_columns[number])
        for index in range(n):
            fields = sessions[index]
            slot = ints(self.start)[row] + index
            columns[ID][slot] = as_double(fields[0])
            for number in range(FIGURES):
                columns[number][slot] = as_double(fields[2 + number])
            columns[PEAK_MEM][slot] = max(doubles(peaks)[2 * index], columns[MEM][slot])
            columns[PEAK_RAM][slot] = max(doubles(peaks)[2 * index + 1], columns[RAM][slot])
            if ints(self.user)[slot] != ints(users)[index]:
                self.unlink(slot)
                self.link(slot, ints(users)[index])
                self.copy_user(slot)
        if self.wasted > 1024 + self.slots // 8:
            self.compact()
        return ended, begun

    cdef void link(self, int slot, int user) noexcept:
        cdef int head = ints(self.first_slot)[user]
        ints(self.user)[slot], ints(self.next_slot)[slot], ints(self.previous_slot)[slot] = user, head, -1
        if head >= 0:
            ints(self.previous_slot)[head] = slot
        ints(self.first_slot)[user] = slot

    cdef void unlink(self, int slot) noexcept:
        cdef int user = ints(self.user)[slot]
        cdef int before = ints(self.previous_slot)[slot], after = ints(self.next_slot)[slot]
        if user < 0:
            return
        if before >= 0:
            ints(self.next_slot)[before] = after
        else:
            ints(self.first_slot)[user] = after
        if after >= 0:
            ints(self.previous_slot)[after] = before
        ints(self.user)[slot] = -1

    cdef resize_row(self, int row, int n):
        """A host that outgrows its room, or leaves most of it empty, moves to new slots at the end."""
        cdef int slot, first = ints(self.start)[row], room = ints(self.room)[row]
        cdef bint moves = n > room or room > 2 * n + 32
        for slot in range(first if moves else first + n, first + ints(self.count)[row]):
            self.unlink(slot)
        ints(self.count)[row] = n
        if moves:
            self.wasted += room
            ints(self.start)[row], ints(self.room)[row] = self.slots, room_for(n)
            self.slots += room_for(n)
            for column in self.session_columns + self.copies:
                if column is not None:
                    grow(column, self.slots, 1)
            grow(self.owner, self.slots, row)
            for column in (self.user, self.next_slot, self.previous_slot):
                grow(column, self.slots, -1)

    cdef compact(self):
        """Lays the sessions out again in row order. Columns keep their identity: programs refer to them."""
        cdef array start = clone(self.start, self.rows, False), packed
        cdef int row, slot, size
        self.slots = self.wasted = 0
        for row in range(self.rows):
            ints(start)[row], ints(self.room)[row] = self.slots, room_for(ints(self.count)[row])
            self.slots += ints(self.room)[row]
        for column in [*self.session_columns, *self.copies, self.user]:
            if column is not None:
                packed, size = array(column.typecode, [-1]) * self.slots, column.itemsize
                for row in range(self.rows):
                    if ints(self.count)[row]:
                        memcpy(
                            packed.data.as_chars + <size_t>size * ints(start)[row],
                            (<array>column).data.as_chars + <size_t>size * ints(self.start)[row],
                            <size_t>size * ints(self.count)[row],
                        )
                column[:] = packed
        self.start = start
        self.owner, self.next_slot, self.previous_slot = [array("i", [-1]) * self.slots for _ in range(3)]
        self.first_slot = array("i", [-1]) * self.users
        for row in range(self.rows):
            self.touch(row)  # what programs keep for its sessions is now in the wrong slots
            for slot in range(ints(start)[row], ints(start)[row] + ints(self.room)[row]):
                ints(self.owner)[slot] = row
                if ints(self.user)[slot] >= 0:
                    self.link(slot, ints(self.user)[slot])


cdef inline int room_for(int sessions) noexcept:
    return sessions + sessions // 8 + 2 if sessions else 0
