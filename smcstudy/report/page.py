"""The report as one HTML file that loads nothing from anywhere."""

import base64
from html import escape
from urllib.parse import quote

from smcstudy.report.content import Figure, Findings, Table

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 58rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.6rem; line-height: 1.25 }  h2 { font-size: 1.15rem; margin: 2.2rem 0 .4rem }
.answers, .warnings { padding: .3rem 1rem; margin: 1rem 0; border-left: 4px solid }
.answers { background: #eef5fa; border-color: #0072b2 }
.warnings { background: #fdf3e7; border-color: #d55e00 }
.answers p, .warnings p { margin: .55rem 0 }  .answers p:first-child { font-weight: 600 }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .7rem; text-align: right; border-bottom: 1px solid #ddd }
td { white-space: nowrap }  th:first-child, td:first-child { text-align: left }
th { border-bottom: 2px solid #888; vertical-align: bottom }
figure { margin: 2rem 0 }  img { max-width: 100% }
figcaption, .note { font-size: .9rem; color: #555 }
dl { display: grid; grid-template-columns: max-content minmax(0, 1fr);
     gap: .2rem 1rem; font-size: .9rem }
dt { color: #555 }  dd { margin: 0 }
"""


def page(findings: Findings, images: list[bytes]) -> str:
    facts = "".join(f"<dt>{escape(k)}</dt><dd>{escape(v)}</dd>" for k, v in findings.facts.items())
    links = "".join(
        f'<li><a href="{quote(to)}">{escape(label)}</a></li>'
        for label, to in findings.links.items()
    )
    figures = [_figure(*each) for each in zip(findings.figures, images, strict=True)]
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<link rel="icon" href="data:,"><title>{escape(findings.title)}</title>',
        f"<style>{_STYLE}</style></head><body><h1>{escape(findings.title)}</h1>",
        _box("answers", findings.answers),
        _box("warnings", findings.warnings),
        *figures[:1],
        *map(_table, findings.tables),
        *figures[1:],
        f"<h2>Each job's report</h2><ul>{links}</ul>" if links else "",
        f"<h2>What was run</h2><dl>{facts}</dl></body></html>",
    ]
    return "\n".join(parts)


def _box(kind: str, lines: list[str]) -> str:
    paragraphs = "".join(f"<p>{escape(line)}</p>" for line in lines)
    return f'<div class="{kind}">{paragraphs}</div>' if lines else ""


def _table(table: Table) -> str:
    head = "".join(f"<th>{escape(column)}</th>" for column in table.columns)
    rows = ("".join(f"<td>{escape(cell)}</td>" for cell in row) for row in table.rows)
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return (
        f'<h2>{escape(table.title)}</h2><div class="scroll"><table><tr>{head}</tr>{body}</table>'
        f'</div><p class="note">{escape(table.note)}</p>'
    )


def _figure(figure: Figure, png: bytes) -> str:
    source, caption = base64.b64encode(png).decode(), escape(figure.caption)
    width = int.from_bytes(png[16:20]) * 3 // 5
    return (
        f'<figure><img width="{width}" alt="{escape(figure.name)}" '
        f'src="data:image/png;base64,{source}">'
        f"<figcaption>{caption} (figures/{escape(figure.name)}.pdf)</figcaption></figure>"
    )
