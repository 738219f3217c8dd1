"""`tenure solve`."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

from tenure.cli import offline
from tenure.cli.options import Config
from tenure.config.units import parse_ratio
from tenure.simulation.wording import space

if TYPE_CHECKING:
    from tenure.simulation.solution import Solution

_Overflow = Annotated[
    str, offline.text_option("P", "The overflow probability to advise headroom for.", "0.001")
]


def solve(
    trace: offline.TracePath = None,
    capacity: offline.CapacityFlag = None,
    headroom: offline.HeadroomFlag = None,
    utility: offline.UtilityFlag = None,
    algorithm: offline.AlgorithmFlag = None,
    config: Config = None,
    overflow: _Overflow = "0.001",
    as_json: offline.JsonFlag = False,
    objects: offline.ObjectsFlag = None,
    exponent: offline.ExponentFlag = None,
    rate: offline.RateFlag = None,
    object_size: offline.ObjectSizeFlag = None,
) -> None:
    """Find the optimum for a trace's request rates, or else for a Zipf workload."""
    # These load numpy, which `serve` must not pay for.
    from tenure.simulation.solution import find_solution, objects_of_requests, objects_of_workloads
    from tenure.simulation.traffic import divided, logged
    from tenure.simulation.workloads import Workload

    flags = {"capacity": capacity, "headroom": headroom, "utility": utility, "algorithm": algorithm}
    settings = offline.load(config, flags)
    probability = offline.parsed("--overflow", overflow, _probability)
    zipf = offline.workload_fields(
        trace, objects=objects, exponent=exponent, rate=rate, size=object_size
    )
    if trace is None:
        found, warnings = objects_of_workloads(divided(Workload(**zipf), settings)), []
    else:
        with (
            offline.progress_bars() as progress,
            logged(trace, settings, offline.reading_stage(progress, trace)) as traffic,
        ):
            found = objects_of_requests(traffic.requests)
        warnings = [*traffic.explain_skipped(), *traffic.cautions]
    solution = find_solution(settings, found, probability, warnings)
    offline.warn(solution.warnings)
    if as_json:
        offline.print_json(asdict(solution))
    else:
        _print(solution)


def _probability(text: str) -> float:
    if not 0 < (probability := parse_ratio(text)) < 1:
        raise ValueError(f"{text!r} is not between 0 and 1; write it as 0.001 or 0.1%")
    return probability


def _print(solution: "Solution") -> None:
    unit, time = solution.unit, solution.characteristic_time
    limits = f"target {space(solution.target, unit)}, capacity {space(solution.capacity, unit)}"
    offline.print_facts(
        [
            (
                "Price α*",
                f"{solution.alpha:.4g}" if solution.alpha else "0 (there is room to spare)",
            ),
            ("Characteristic time", f"{time:,.5g} s" if time else "none"),
            ("Occupancy B*", f"{space(solution.occupancy, unit)} ({limits})"),
            ("Hit ratio", f"{solution.hit_ratio:.4f}"),
            ("Byte hit ratio", f"{solution.byte_hit_ratio:.4f}"),
            *_advice(solution),
        ]
    )
    offline.print_table(
        ("Publisher", "Requests/s", "Hit ratio", "Byte hit ratio", "Occupancy", "Share"),
        (
            (
                name,
                f"{each.request_rate:,.4g}",
                f"{each.hit_ratio:.4f}",
                f"{each.byte_hit_ratio:.4f}",
                space(each.occupancy, unit),
                f"{each.share:.1%}",
            )
            for name, each in sorted(solution.publishers.items(), key=lambda item: -item[1].share)
        ),
    )


def _advice(solution: "Solution") -> list[tuple[str, str]]:
    advice = solution.headroom
    if advice is None:
        return []
    above, within = advice.headroom_for_target, advice.headroom_for_capacity
    grown = space(solution.occupancy * (1 + above), solution.unit)
    lines = [
        ("Overflow probability", f"at most {advice.overflow_bound:.2g} with this headroom"),
        (f"  for {advice.wanted_overflow:g}", f"headroom {above:.3g} and capacity {grown}"),
    ]
    if within is not None:
        lines.append(("", f"or headroom {within:.3g} within this capacity"))
    return lines
