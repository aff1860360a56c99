"""A line for each system, and the counts of a whole run."""

from collections import Counter

from benchmarks.corpus.trial import Result

MOST_UNRESOLVED = 0.02  # the share of its starts above which a system falls short
MOST_CPU_SECONDS = 60  # what a user will wait for a few starts of a small model
_KINDS_SHOWN = 6


def line(result: Result) -> str:
    """With one example of each verdict that needs a look. The saved result has them all."""
    shares = [f"{kind} {count / result.starts:.0%}" for kind, count in result.kinds.items()]
    if len(shares) > _KINDS_SHOWN:
        shares[_KINDS_SHOWN:] = [f"{len(shares) - _KINDS_SHOWN} more"]
    parts = [f"{result.name:<34}{result.seconds:6.1f} s  {', '.join(shares)}"]
    for verdict in ("wrong", "unresolved", "unjudged", "set aside"):
        if count := result.verdicts.get(verdict):
            part = f"{verdict.upper() if verdict == 'wrong' else verdict} {count}"
            if verdict == "unresolved":
                part += f" ({', '.join(f'{reason} {n}' for reason, n in result.reasons.items())})"
            examples = [f", as start {start}: {remark}" for start, given, remark in result.remarks if given == verdict]
            parts.append(part + "".join(examples[:1]))
    return " | ".join(parts + [f"FAULT {fault}" for fault in result.faults])


def counts(results: list[Result]) -> str:
    """A Markdown table."""
    total = sum((Counter(result.verdicts) for result in results), Counter())
    short = [result for result in results if result.verdicts.get("unresolved", 0) > MOST_UNRESOLVED * result.starts]

    def named(verdict: str, among: list[Result]) -> str:
        return ", ".join(f"{result.name} ({n})" for result in among if (n := result.verdicts.get(verdict)))

    faulty = [result.name for result in results if result.faults]
    raised = [result.name for result in results if result.error]
    slow = [f"{one.name} ({one.cpu_seconds:.0f} s)" for one in results if one.cpu_seconds > MOST_CPU_SECONDS]
    slowest = max(results, key=lambda result: result.cpu_seconds)
    rows = [
        ("systems", len(results), ""),
        ("starts", sum(result.starts for result in results), ""),
        ("right", total["right"], ""),
        *((verdict, total[verdict], named(verdict, results)) for verdict in ("wrong", "set aside", "unjudged")),
        ("unresolved", total["unresolved"], ""),
        (f"systems with over {MOST_UNRESOLVED:.0%} unresolved", len(short), named("unresolved", short)),
        ("systems within that", f"{1 - len(short) / len(results):.1%}", ""),
        ("systems with a fault in their list of attractors", len(faulty), ", ".join(faulty)),
        ("systems with an exception", len(raised), ", ".join(raised)),
        (f"systems over {MOST_CPU_SECONDS} CPU s", len(slow), ", ".join(slow)),
        ("most CPU time for one system", f"{slowest.cpu_seconds:.0f} s", slowest.name),
        ("basinscope's time, with compilation", f"{sum(result.seconds for result in results):.0f} s", ""),
    ]
    return "\n".join(["| what | count | where |", "|---|---|---|", *(f"| {a} | {b} | {c} |" for a, b, c in rows)])
