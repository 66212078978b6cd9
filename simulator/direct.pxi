# A quicker way for a host's figures to reach the balancer. Included by hosts.pyx.

cdef double SHORTEST_INTERVAL = 1e-3


@cython.final
cdef class DirectHost(SimulatedHost):
    """Builds no reports. It writes to the balancer's table only what the policy reads, and only before a pick.

    `needs` says what that is. This is for hosts that never crash and have no detached work; the tests hold it to
    the very picks that whole reports give.
    """

    cdef object host, table
    cdef int row
    cdef array until
    cdef double timeout
    cdef bint wants_history, wants_picks, wants_sessions, wants_progress
    cdef bint unshown
    cdef array wanted  # positions in FIGURES
    cdef dict terms
    cdef list listed  # the tenants that the table has, in its order
    cdef array cpu_column, time_column
    cdef double shown[COUNT]

    def join(self, needs):
        """Its first report, which makes the host known, is a whole one."""
        self.host = self.balancer.take_report(self.report(0), 0)
        self.table, self.row, self.timeout = self.balancer.table, self.host.row, self.balancer.rules.host_timeout
        self.until, self.terms, self.listed = self.table.until, {}, []
        self.cpu_column = self.table.session_column(SESSION_FIGURES.index("cpu"))
        self.time_column = self.table.session_column(SESSION_FIGURES.index("time"))
        self.figures[CPU], self.figures[IDLE] = self.host.numbers["cpu"], self.host.numbers["idle"]
        for figure in range(COUNT):
            self.shown[figure] = NAN
        self.wanted = array("i", [FIGURES.index(name) for name in needs.figures])
        self.wants_history, self.wants_picks = needs.history, needs.picks
        self.wants_sessions, self.wants_progress = needs.sessions, needs.progress

    cdef int send(self, double now) except -1:
        cdef double* figures = self.figures
        cdef double uptime = figures[UPTIME], cpu = figures[D_CPU], idle = figures[D_IDLE]
        cdef list begun = self.sample(now)
        cdef double elapsed = figures[UPTIME] - uptime
        cdef Tenant tenant
        if not self.fresh and elapsed >= SHORTEST_INTERVAL:
            figures[CPU] = (figures[D_CPU] - cpu) * MINUTE / elapsed
            figures[IDLE] = max(0.0, (figures[D_IDLE] - idle) * MINUTE / elapsed)
        if figures[CPU] + figures[IDLE] > 0:
            figures[CPU_PERCENT] = min(100.0, 100 * figures[CPU] / (figures[CPU] + figures[IDLE]))
        self.unshown = True
        if begun or self.left:
            ended, self.left = self.left, []
            if self.wants_sessions:
                self.write_sessions()
            for tenant in ended if self.wants_history else ():
                row = tenant.seen_row()
                self.balancer.count_session(EndedSession(self.host.name, "", row[0], row[1], row[2:]))
        if self.wants_picks and (begun or self.host.numbers["pending"]):
            self.table.update_host(self.row, self.balancer.settle_picks(self.host, begun or [], now))
        elif self.wants_picks:
            self.balancer.misses.expire(now)

    cdef write_sessions(self):
        """At a report, which shows every tenant."""
        cdef Tenant tenant
        self.listed = list(self.tenants.values())
        rows = [tenant.seen_row() for tenant in self.listed]
        self.table.set_sessions(self.row, rows, self.balancer.history.user_rows)

    cdef write_progress(self):
        cdef Tenant tenant
        cdef int slot = self.table.revise_sessions(self.row)
        for tenant in self.listed:
            self.cpu_column.data.as_doubles[slot] = tenant.seen_cpu
            self.time_column.data.as_doubles[slot] = tenant.seen_time
            slot += 1

    cdef int show(self) except -1:
        cdef int figure
        cdef bint changed = False
        if not self.unshown:
            return 0
        self.unshown = False
        self.host.arrived = self.figures[TIME]
        if self.until.data.as_doubles[self.row] > -INFINITY:  # or else it is drained
            self.until.data.as_doubles[self.row] = self.figures[TIME] + self.timeout
        for figure in self.wanted.data.as_ints[:len(self.wanted)]:
            if self.shown[figure] != self.figures[figure]:
                self.shown[figure], changed = self.figures[figure], True
                self.terms[FIGURES[figure]] = self.figures[figure]
        if changed:
            self.table.set_terms(self.row, self.terms, False)
        if self.wants_progress and self.listed:
            self.write_progress()
