"""The corner target as a true-to-scale PDF, one face to a page."""

import io

from reportlab.lib.pagesizes import A4, LETTER
from reportlab.lib.units import mm
from reportlab.pdfgen.canvas import FILL_NON_ZERO, Canvas

from .target import Board, corner_target

PAPERS = {"a4": A4, "letter": LETTER}
RULER_MM = 180
_PANEL_MM, _TAB_MM = 196, 15
_FACES = ("floor (z = 0)", "wall (y = 0)", "wall (x = 0)")
_JOINTS = "ABC"
_STEPS = (
    "1. Print at 100% (actual size), on matt paper. The ruler should measure 180 mm.",
    "    If it does not, set target_scale to its measured length divided by 180.",
    "2. Cut along the solid lines. Fold each tab 90° along the dashed line, towards the print.",
    "3. Glue each cut edge onto the fold of the tab with its letter, so that the three dots meet.",
    "4. Glue the whole into the corner of a stiff box: the faces must be flat and square.",
)


def corner_pdf(paper: str) -> bytes:
    output = io.BytesIO()
    width, height = PAPERS[paper]
    canvas = Canvas(output, pagesize=(width, height), invariant=True)
    canvas.setTitle("camera_decomp corner target")
    canvas.setViewerPreference("PrintScaling", "None")
    for face, board in enumerate(corner_target().boards):
        # From here on, units are millimetres from the corner where the three faces meet.
        canvas.translate((width - _PANEL_MM * mm) / 2, height - (_PANEL_MM + 16) * mm)
        canvas.scale(mm, mm)
        canvas.setLineWidth(0.15)
        _draw_pattern(canvas, board)
        _draw_assembly_marks(canvas, face)
        _draw_ruler_and_steps(canvas)
        canvas.showPage()
    canvas.save()
    return output.getvalue()


def _draw_pattern(canvas: Canvas, board: Board) -> None:
    place, square_mm = board.placement, 1000 * board.square_size
    left = 1000 * place.center @ place.right - square_mm * board.columns / 2
    top = 1000 * place.center @ place.up + square_mm * board.rows / 2
    path = canvas.beginPath()  # one path, so that no hairline shows between cells
    for x, y, width, height in board.black_rectangles():
        path.rect(left + x * square_mm, top - y * square_mm, width * square_mm, -height * square_mm)
    canvas.drawPath(path, stroke=0, fill=1, fillMode=FILL_NON_ZERO)


def _draw_assembly_marks(canvas: Canvas, face: int) -> None:
    canvas.lines(
        [
            (0, _PANEL_MM + 8, 0, 0),
            (0, 0, _TAB_MM, -_TAB_MM),
            (_TAB_MM, -_TAB_MM, _PANEL_MM, -_TAB_MM),
        ]
    )
    canvas.setDash(2, 1.5)
    canvas.line(0, 0, _PANEL_MM, 0)
    canvas.setDash()
    canvas.circle(2.5, 2.5, 1, stroke=0, fill=1)
    canvas.setFont("Helvetica", 3.5)
    canvas.drawString(
        10, _PANEL_MM + 2, f"camera_decomp target, face {face + 1} of 3: {_FACES[face]}"
    )
    canvas.drawCentredString(100, -9, f"tab {_JOINTS[face]}: goes behind edge {_JOINTS[face]}")
    canvas.saveState()
    canvas.rotate(90)
    canvas.setFont("Helvetica", 2.8)
    canvas.drawCentredString(100, -3.4, f"edge {_JOINTS[face - 1]}")
    canvas.restoreState()


def _draw_ruler_and_steps(canvas: Canvas) -> None:
    left, base = 10, -26
    canvas.setFont("Helvetica", 2.5)
    canvas.line(left, base, left + RULER_MM, base)
    for tick in range(RULER_MM + 1):
        length = 4 if tick % 10 == 0 else 3 if tick % 5 == 0 else 1.8
        canvas.line(left + tick, base, left + tick, base + length)
        if tick % 10 == 0:
            canvas.drawCentredString(left + tick, base + 5, str(tick))
    canvas.setFont("Helvetica", 3.4)
    for line, text in enumerate(_STEPS):
        canvas.drawString(left, base - 8 - 5 * line, text)
