import pytest

from tests.balancer.pool import Pool


def rates(samples, name, field="numbers", seconds=60):
    pool, found = Pool(), []
    for sample in samples:
        pool.report("n1", **({"numbers": sample} if field == "numbers" else sample))
        found.append(pool.term("n1", name))
        pool.now += seconds
    return found


@pytest.mark.parametrize("seconds", [10, 60, 300])
def test_the_interval_does_not_change_the_meaning(seconds):
    samples = [{"d_cpu": 5000}, {"d_cpu": 5000 + 20 * seconds}]
    assert rates(samples, "cpu", seconds=seconds)[1] == 1200


def test_a_first_report_gives_the_average_since_boot():
    assert rates([{"d_cpu": 6000, "uptime": 600}], "cpu") == [600]


def test_so_does_the_first_after_a_reboot():
    before = {"numbers": {"d_cpu": 100, "uptime": 10}, "boot": "a"}
    after = {"numbers": {"d_cpu": 9000, "uptime": 30}, "boot": "b"}
    assert rates([before, after], "cpu", "fields") == [600, 18000]


def test_a_counter_that_falls_keeps_its_rate_and_sets_a_baseline():
    assert rates([{"d_x": 0}, {"d_x": 500}, {"d_x": 40}, {"d_x": 140}], "x") == [None, 500, 500, 100]


def test_a_clock_that_steps_back_keeps_the_rate_of_a_host_with_no_uptime():
    samples = [
        {"numbers": {"d_cpu": cpu}, "time": time, "uptime": 0}
        for cpu, time in [(0, 0), (60, 60), (90, 30), (95, 90)]
    ]
    assert rates(samples, "cpu", "fields")[1:] == [60, 60, 5]


def test_each_device_has_its_own_baseline():
    def sample(**devices):
        counters = {name: {"d_net_bytes": value} for name, value in devices.items()}
        return {"numbers": {"d_net_bytes": sum(devices.values())}, "devices": counters}

    samples = [
        sample(eth0=9000),
        sample(eth0=40),
        sample(eth0=140, eth1=7_000_000),
        sample(eth0=5, eth1=7_000_030),
    ]
    assert rates(samples, "net_bytes", "fields")[2:] == [100, 30]


def test_iowait_that_steps_back_counts_as_none_and_no_ticks_keep_the_share():
    first, second = (
        {"d_cpu": 100, "d_idle": 900, "d_iowait": 30},
        {"d_cpu": 150, "d_idle": 950, "d_iowait": 29},
    )
    assert rates([first, second, second], "cpu_percent")[1:] == [50, 50]
    assert rates([first, second], "iowait")[1] == 0


def test_mem_comes_from_the_best_that_is_reported():
    samples = [{"ram": 9}, {"ram": 9, "ram_total": 10, "ram_available": 8}, {"ram": 9, "mem": 5}]
    assert rates(samples, "mem") == [9 * 1024, 2 * 1024, 5]


def test_a_hook_overrides_a_derived_term_but_not_the_servers_own():
    pool = Pool()
    pool.report(
        "n1", numbers={"d_cpu": 50, "uptime": 1, "pending": 9}, texts={"cpu": "1.50", "host": "other"}
    )
    assert [pool.term("n1", name) for name in ("cpu", "pending", "host")] == [1.5, 0, "n1"]


@pytest.mark.parametrize("text", ["nan", "inf", "-1e99"])
def test_text_cannot_bring_in_what_a_number_could_not(text):
    pool = Pool()
    pool.report("n1", numbers={"uptime": 1}, texts={"load_1": text, "d_cpu": text})
    assert [pool.term("n1", name) for name in ("load_1", "cpu")] == [None, None]
