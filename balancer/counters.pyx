"""Counters to rates, in the case that nearly every report is. rates.py has the rules for all the others."""

cdef dict rate_names = {}  # a term -> the name of its rate, or None if it is no counter; hosts share these texts
cdef Py_ssize_t MAX_NAMES = 4096


def usual_rates(dict given, dict earlier, dict devices, dict earlier_devices, double interval):
    """Each counter's gain in a minute; or None unless all counters and devices were there before and none fell."""
    cdef dict rates = {}, counters, baseline
    cdef double rate
    if len(devices) != len(earlier_devices):
        return None
    for device, counters in devices.items():
        baseline = earlier_devices.get(device)
        if baseline is None or len(baseline) != len(counters):
            return None
        for counter, value in counters.items():
            before = baseline.get(counter)
            if before is None or value < before:
                return None
    for term, value in given.items():
        name = rate_names.get(term, False)
        if name is False:
            if len(rate_names) >= MAX_NAMES:
                rate_names.clear()
            name = rate_names[term] = term[2:] if term.startswith("d_") else None
        if name is not None:
            before = earlier.get(term)
            if before is None:
                return None
            rate = <double>(value - before) * 60.0 / interval
            if rate < 0:
                return None
            rates[name] = rate
    return rates
