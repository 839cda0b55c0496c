"""One self-contained HTML page about a job's output."""

import jinja2

from prcwm.data.messages import message_text
from prcwm.data.outputs import Output
from prcwm.report import wording
from prcwm.report.chart import evidence_chart
from prcwm.report.run import read_run
from prcwm.report.survey import survey
from prcwm.report.thumbnails import thumbnails
from prcwm.report.totals import Totals


def render(output: Output) -> str:
    found, run = survey(output), read_run(output)
    rows = [pick.row for pick in found.shown]
    return (
        environment()
        .get_template(f"{output.job}.html")
        .render(
            output=output,
            found=found,
            total=Totals.of(found, run.status),
            run=run,
            chart=evidence_chart(found),
            cards=list(zip(rows, thumbnails(found.shown, output.job), strict=True)),
        )
    )


def environment(package: str = "prcwm.report") -> jinja2.Environment:
    """The templates of `package`, which may extend those here."""
    pages = jinja2.Environment(
        loader=jinja2.ChoiceLoader([*map(jinja2.PackageLoader, (package, "prcwm.report"))]),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    pages.filters.update(
        compact=wording.compact,
        count="{:,}".format,
        duration=wording.duration,
        figure=wording.figure,
        message_text=message_text,
        power_of_ten=wording.power_of_ten,
        visible=wording.visible,
    )
    return pages
