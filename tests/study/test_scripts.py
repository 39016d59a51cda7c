"""The short scripts in studies/, on small samples."""

import rfso_opt as ro
from studies import buffer, learn


def test_the_buffer_study_puts_both_policies_under_the_bound(tmp_path):
    table = buffer.measure(blocks=1000)
    shares = table.pivot(index="buffer", columns="policy", values="share")
    assert (shares.bound + 1e-9 >= shares[["buffer_aware", "threshold"]].max(axis=1)).all()
    assert (shares.buffer_aware > shares.threshold).all()
    buffer.draw(table, tmp_path / "buffer.png")
    assert (tmp_path / "buffer.png").read_bytes().startswith(b"\x89PNG")


def test_the_example_learns_to_allocate(tmp_path):
    draw = {"distance_m": {"from": 500, "to": 3000}}
    ro.export({"instances": 300, "blocks": 64, "draw": draw}, tmp_path)
    accuracy, shortfall = learn.main(tmp_path)
    assert accuracy > 0.97
    assert 0 < shortfall < 0.05
