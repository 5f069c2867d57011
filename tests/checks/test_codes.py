"""The manual's table of warnings has exactly the codes that the source gives."""

import re
import warnings
from pathlib import Path

import pytest

import saeframe
from tests.support import area_direct, area_frame

ROOT = Path(__file__).parents[2]


def test_the_table_has_every_code_and_no_other():
    sources = [*ROOT.glob("saeframe/**/*.py"), *ROOT.glob("plugins/saeframe_*/**/*.py")]
    texts = (path.read_text("utf-8") for path in sources)
    given = {code for text in texts for code in re.findall(r'[ "]\[([a-z][a-z-]{3,})\]"', text)}
    rows = re.findall(r"^\| (`.+?`) \|", (ROOT / "docs/warnings.md").read_text("utf-8"), re.M)
    listed = [code for row in rows for code in re.findall(r"`(.+?)`", row)]
    assert sorted(listed) == sorted(given)


def test_a_run_can_accept_one_code_and_fail_on_the_rest():
    frame = area_frame()
    outlier = frame.assign(y=frame["y"].mask(frame.index == 7, 200))
    with warnings.catch_warnings():
        warnings.simplefilter("error", saeframe.SaeWarning)
        warnings.filterwarnings("ignore", r".*\[outlier\]$", saeframe.SaeWarning)
        assert "[outlier]" in area_direct(outlier).fit("hb", "x").summary()
        with pytest.raises(saeframe.SaeWarning) as caught:
            area_direct(frame.assign(v=0)).to_frame()
    assert caught.value.code == "zero-variance"
