def usual_rates(
    given: dict[str, float],
    earlier: dict[str, float],
    devices: dict[str, dict[str, float]],
    earlier_devices: dict[str, dict[str, float]],
    interval: float,
) -> dict[str, float] | None: ...
