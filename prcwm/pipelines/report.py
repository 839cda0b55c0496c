"""Write the page about any job's output."""

from prcwm.data.locations import Location, LocationLike
from prcwm.data.outputs import Output
from prcwm.errors import InputError
from prcwm.evaluation.report import EvaluationReport
from prcwm.report.page import render

REPORT_NAME = "_report.html"  # readers of Parquet folders pass over names that start with _


def write_report(output: LocationLike, to: "LocationLike | None" = None) -> Location:
    """Write the page, by default into the output, and return where it is."""
    results = EvaluationReport.open(output) or Output.open(output)
    target = results.location / REPORT_NAME if to is None else Location.parse(to)
    if not target.name.lower().endswith((".html", ".htm")):
        raise InputError(f"the report is an HTML page, so {target} must end in .html.")
    if target.parent == results.location and not target.name.startswith("_"):
        raise InputError(
            f"{target} would keep the output from opening as one Parquet table. "
            "Start its name with _, or put it elsewhere."
        )
    page = render(results) if isinstance(results, Output) else results.render()
    target.write_bytes(page.encode())
    return target
