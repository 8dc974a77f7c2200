import base64
import io
import re

import pandas as pd
from PIL import Image

from statclosure.report.figures import learning_curves
from statclosure.report.page import Report, Table


def test_every_text_is_escaped(tmp_path):
    text = "<b>x</b>"
    table = Table(text, text, [text], [[text]])
    Report({}, text, {text: text}, [table], [text], text, text, text).write(
        tmp_path / "report.html"
    )
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert text not in page
    assert page.count("&lt;b&gt;x&lt;/b&gt;") == 12


def test_learning_curves_skip_epochs_without_validation_and_are_embedded(tmp_path):
    history = pd.DataFrame(
        {"step": [2, 4], "training_loss": [1.0, 0.5], "validation_loss": [None, 0.7]}
    )
    picture = learning_curves(history, "")
    curves = [line.get_xydata().tolist() for line in picture.figure.axes[0].lines]
    assert curves == [[[2, 1.0], [4, 0.5]], [[4, 0.7]]]
    Report({}, sections=[picture]).write(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    (data,) = re.findall(r'src="data:image/png;base64,([^"]+)"', page)
    assert Image.open(io.BytesIO(base64.b64decode(data))).width > 1000
