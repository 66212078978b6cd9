"""Seeded requests in the form of the ranker 0.6, sound and faulty, and a digest of the answers to them.

It uses only what release 3.0.0 has, so that release's Python can run it to print the digest.
"""

import hashlib
import json
import random

from ballast.common.errors import BallastError
from ballast.fleet.rank.factors import METRIC_DEFAULTS, SLA_DEFAULTS
from ballast.fleet.rank.ranking import rank
from ballast.fleet.rank.request import GUARANTEES, LIMITS, parse_request
from ballast.fleet.rank.rules import Rules


def request(seed):
    uniform = random.Random(seed).random  # the one method whose results Python keeps from release to release

    def one(*choices):
        return choices[int(uniform() * len(choices))]

    def some(make):
        return [make() for _ in range(one(0, 1, 1, 2, 3))]

    def damaged(**fields):
        odd = {key: one(None, "", 7, "x", [], "NaN") for key in fields if uniform() < 0.01}
        extra = {"remark": 1} if uniform() < 0.05 else {}
        return {key: value for key, value in fields.items() if uniform() > 0.01} | odd | extra

    def target():
        stated = {key: one(0, 3, 2.5, "7", None, 5000) for key in LIMITS + GUARANTEES if uniform() < 0.4}
        return damaged(type=one("public_ip", "computing_time", "Num CPUs", "gpu"), restrictions=stated)

    def sla():
        services = some(lambda: damaged(type="compute", service_id=one(*"stu"), targets=some(target)))
        return damaged(id=one(*"1234"), provider=one(*"abcd"), services=services)

    def metric():
        name = one("OCCI CreateVM Result", "OCCI_CreateVM_Response_Time", "create_result")
        return damaged(metricName=name, metricValue=one(0, 1, 250.5, "3", None))

    def priority():
        return damaged(sla_id=one(*"12345"), service_id=one(*"stu"), weight=one(0.5, 0.5, 1, None))

    return damaged(
        sla=some(sla),
        monitoring=some(lambda: damaged(provider=one(*"abcde"), metrics=some(metric))),
        preferences=one([], some(lambda: damaged(service_type="compute", priority=some(priority)))),
    )


def digest(count=1000):
    answers, rules = [], Rules()
    for seed in range(count):
        try:
            asked = parse_request(json.dumps(request(seed)))
            answers.append(rank(asked, SLA_DEFAULTS, METRIC_DEFAULTS, rules).response())
        except BallastError as error:
            answers.append(error.message)
    return hashlib.sha256(json.dumps(answers).encode()).hexdigest()


if __name__ == "__main__":
    print(digest())
