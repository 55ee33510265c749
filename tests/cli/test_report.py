"""The HTML report is whole, needs nothing else, and shows names as text."""

import base64
from html.parser import HTMLParser
from pathlib import Path

import pytest

NAME, FACTOR, LABELS = "<script>$a_$", '"><u>$^$', ["<i>", "$x^$", "&amp;", "東京"]


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)


@pytest.mark.parametrize(
    ("words", "pictures", "has_chains"),
    [
        ("select --nlambda 2", 4, True),
        ("fit --engine laplace", 2, False),
        ("lasso --nlambda 5", 3, False),
    ],
)
def test_a_report_has_its_parts_and_shows_names_as_text(run, data, words, pictures, has_chains):
    data["group"] = data["group"].map(dict(zip(data["group"].unique(), LABELS, strict=True)))
    data.loc[0, "x1"] = None
    data.rename(columns={"x1": NAME, "group": FACTOR}).to_csv("<b>.csv", index=False)
    command, *flags = words.split()
    done = run(
        command, "<b>.csv", f"y ~ . + (1 | `{FACTOR}`)", "--family", "gaussian", "--seed", "1",
        "--json", "--report", "report.html", *flags,
    )  # fmt: skip
    assert (done.code, done.err.count("\n")) == (0, 1)
    page = Page(Path("report.html").read_text(encoding="utf-8"))
    shown = {"Summary", "Path", "Random effects", "Diagnostics", NAME, FACTOR, *LABELS}
    assert shown | {f"{done.json['fixef'][NAME]:.4g}", *done.json["warnings"]} <= set(page.texts)
    last_stage = {"Near misses", "The moves of the last stage", "The evidence for each candidate"}
    assert last_stage & set(page.texts) == (last_stage if command == "select" else set())
    assert ("r_hat" in page.texts) == has_chains
    assert not {tag for tag, _ in page.tags} & {"script", "link", "i", "u", "b"}
    assert all(own["href"].startswith("#") for _, own in page.tags if "href" in own)
    sources = [own["src"] for _, own in page.tags if "src" in own]
    assert len(sources) == pictures
    for source in sources:
        assert base64.b64decode(source.removeprefix("data:image/png;base64,"))[1:4] == b"PNG"
