"""A study as facts and tables of text, which the terminal and the HTML report both show."""

from dataclasses import dataclass

from tenure.simulation.publishers import class_name
from tenure.simulation.study import BASELINES, Study
from tenure.simulation.wording import space


@dataclass(frozen=True)
class TextTable:
    heading: tuple[str, ...]
    rows: list[tuple[str, ...]]


def facts(study: Study) -> list[tuple[str, str]]:
    traffic, result, unit = study.traffic, study.result, study.unit
    cache, control = study.settings.cache, study.settings.control
    skipped = sum(each.lines for each in traffic.skipped)
    return [
        ("Traffic", f"{traffic.name} ({traffic.format})"),
        (
            "Requests",
            f"{result.total.requests:,} after a warm-up of {study.warmup:,}"
            + (f"; lines skipped: {skipped:,}" if skipped else ""),
        ),
        ("Objects", f"{traffic.objects:,}, {space(traffic.footprint, 'bytes')} in all"),
        ("Cache", f"{space(cache.capacity.amount, unit)}, {cache.utility}, {control.algorithm}"),
        (
            "Mean occupancy",
            f"{space(result.total.occupancy_mean, unit)} (target {space(result.target, unit)})",
        ),
        ("Mean price α", f"{result.alpha_mean:.4g}"),
        ("Evictions", f"{result.evictions:,} at the hard limit"),
    ]


def policies(study: Study) -> TextTable:
    named = {f"True {name.upper()}": each for name, each in study.point.baselines.items()}
    return TextTable(
        ("Policy", "Hit ratio", "Miss ratio", "Byte miss ratio"),
        [
            (name, *_ratios(1 - each.miss_ratio, each.miss_ratio, each.byte_miss_ratio))
            for name, each in {"Tenure": study.point.misses, **named}.items()
        ],
    )


def publishers(study: Study) -> TextTable:
    return TextTable(
        ("Publisher", "Class", "Requests", "Hit ratio", "Occupancy", "Share"),
        [
            (
                name,
                class_name(study.settings, name),
                f"{counts.requests:,}",
                *_ratios(counts.hit_ratio),
                space(counts.occupancy_mean, study.unit),
                f"{study.share(counts):.1%}",
            )
            for name, counts in study.publishers()
        ],
    )


def sweep(study: Study) -> TextTable:
    return TextTable(
        ("Hit ratio at", "Tenure", *(f"True {name.upper()}" for name in BASELINES)),
        [
            (
                space(point.capacity, study.unit),
                *_ratios(
                    *(1 - each.miss_ratio for each in (point.misses, *point.baselines.values()))
                ),
            )
            for point in study.sweep
        ],
    )


def _ratios(*ratios: float) -> list[str]:
    return [f"{ratio:.4f}" for ratio in ratios]
