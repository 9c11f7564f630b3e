"""What `check` says of a plan's speed on some workers."""

from dswitch.runtime.capacity import Capacity, format_bytes
from dswitch.runtime.executor import Resources
from dswitch.runtime.forecast import Forecast, fewest_workers
from dswitch.runtime.plan import Plan
from dswitch.store.schema import Json


def expectation(plan: Plan, capacity: Capacity) -> Json | None:
    """As `--json` prints it. None if the scheme has no model."""
    if (found := plan.forecast(capacity)) is None:
        return None

    def on(resources: Resources) -> Forecast:
        return plan.forecast(capacity._replace(resources=resources)) or found

    return {
        "busy_cores": found.step.cores,
        "step_tasks": float(found.step.tasks),
        "step_bytes": float(found.step.sent),
        "steps": found.steps,
        "seconds": float(found.seconds),
        "speed_up": float(found.speed_up),
        "limit": found.step.limit,
        "shares": {cause: float(part / found.step.seconds) for cause, part in found.step.parts.items()},
        "enough_workers": fewest_workers(on, capacity.resources),
    }


def expectation_facts(expected: Json, resources: Resources) -> dict[str, str]:
    cores, speed_up = resources.workers * resources.threads, expected["speed_up"]
    shares = sorted(expected["shares"].items(), key=lambda pair: -pair[1])
    facts = {
        "Busy cores": f"{expected['busy_cores']} of {cores}",
        "A step": f"{expected['step_tasks']:.3g} tasks, and {format_bytes(expected['step_bytes'])} moved",
        "Time": f"about {_duration(expected['seconds'])}: {speed_up:.3g} times as fast as one core, "
        f"or {speed_up / cores:.0%} of the ideal",
        "Limited by": ", then ".join(f"{cause} ({share:.0%})" for cause, share in shares if share >= 0.05),
    }
    if (enough := expected["enough_workers"]) < resources.workers:
        facts["Advice"] = f"{enough} {'worker' if enough == 1 else 'workers'} would do about as well"
    return facts


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{float(f'{seconds:.2g}'):g} s"
