import pytest

from beam_fkc._operator import sketch


@pytest.fixture(autouse=True)
def few_points(request, monkeypatch):
    """By the test's seed, its small windows are all sketched, outgrow being loose, or stay so."""
    seed = getattr(request.node, "callspec", None) and request.node.callspec.params.get("seed")
    if seed is not None:
        monkeypatch.setattr(sketch, "FEW_POINTS", [7, 0, sketch.FEW_POINTS][seed // 2 % 3])
    return sketch.FEW_POINTS
