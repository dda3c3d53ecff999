from figure_faults import faults
from matplotlib.figure import Figure


def test_each_kind_of_fault_is_found():
    ax = (figure := Figure()).subplots()
    ax.set_xlabel("time")
    for x, text in ((0.5, "one"), (0.51, "two"), (1.1, "beyond the edge")):
        ax.text(x, 0.5, text)
    expected = {"'one' overlaps 'two'", "'beyond the edge' is cut off", "a y axis has no label"}
    assert set(faults(figure)) == expected
