"""Put each command's own help into the command-line page when the manual is built."""

import contextlib
import io
import re

from crtfit._cli import main


def on_page_markdown(markdown, **_):
    if "<!-- help -->" not in markdown:
        return markdown
    sections = []
    for command in re.findall(r"^\| `crtfit (\w+)", markdown, re.MULTILINE):
        with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
            main([command, "--help"])
        sections.append(f"## {command}\n\n```text\n{text.getvalue()}```")
    return markdown.replace("<!-- help -->", "\n\n".join(sections))
