from ballast.balancer.balancer import Balancer
from ballast.common.report import Report
from ballast.simulator.model import Conditions, Machine, Session
from ballast.simulator.needs import Needs

FIGURES: tuple[str, ...]

class Tally:
    session_seconds: float
    cpu_wanted: float
    cpu_unmet: float
    peak_load: float
    cpu_excess: float
    memory_excess: float

class SimulatedHost:
    machine: Machine
    up: bool
    tally: Tally
    def __init__(
        self,
        machine: Machine,
        balancer: Balancer,
        conditions: Conditions,
        first_report: float,
        fresh: bool = ...,
    ) -> None: ...
    def boot(self, now: float, uptime: float) -> None: ...
    def crash(self, now: float) -> list[int]: ...
    def admit(self, number: int, session: Session, now: float) -> None: ...
    def advance(self, now: float) -> None: ...
    def report(self, now: float) -> Report: ...

class DirectHost(SimulatedHost):
    def join(self, needs: Needs) -> None: ...

def catch_up(hosts: list[SimulatedHost], now: float) -> None: ...
def prepare_pick(hosts: list[SimulatedHost], now: float) -> None: ...
